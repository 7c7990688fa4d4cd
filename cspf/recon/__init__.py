"""From a scan to its images. Start at `run.py`. Nothing here knows an input or output file."""
