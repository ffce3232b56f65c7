"""The lowest minimum of the mean field."""
