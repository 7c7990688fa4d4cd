"""From a table of readouts to a scan. Nothing here knows a file format."""
