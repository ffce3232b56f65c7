"""The bbgky command."""
