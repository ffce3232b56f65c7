"""Case files, runs that write to disk, and plots."""
