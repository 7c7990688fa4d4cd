"""Scans that a Pulseq sequence acquired, whose .seq file says what each readout is."""
