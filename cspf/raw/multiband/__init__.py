"""Simultaneous multi-slice: which slices lie on top of each other, and with which phases."""
