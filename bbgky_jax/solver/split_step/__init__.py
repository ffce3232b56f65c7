"""The split-step solver of every field on a grid: `batches.py` moves the fields, and `pace.py` chooses the steps."""
