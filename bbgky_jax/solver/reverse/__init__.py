"""The reverse gradient of a run, from a tape of its steps."""
