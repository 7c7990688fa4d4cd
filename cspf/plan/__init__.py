"""The search for a sampling pattern, with cspf's own reconstruction as the judge. See `run.py`."""
