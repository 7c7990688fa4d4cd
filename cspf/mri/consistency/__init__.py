"""Are the readouts views of one object through one set of smooth coils? See docs/consistency.md.

`misfit.py` has the test, `check.py` decides what to mend and what to say, and the others each fit
one form of damage.
"""
