"""The split-step solver of every field on a grid.

`batches.py` moves the fields, and `step_sizes.py` chooses the steps.

A stretch is some equal steps of one scheme, which is what diffrax sees as one step. The monitored field is a small part
of the state that errs as the whole does, so that only it has to be checked.
"""
