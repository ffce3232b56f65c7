"""The public calls. Each checks its input, asks the table for the method, runs it, and raises or warns."""
