"""The folders of Bruker ParaVision scans."""
