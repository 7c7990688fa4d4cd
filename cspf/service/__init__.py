"""Programs that run unattended: the watched folder, the MRD server, and sending to a PACS."""
