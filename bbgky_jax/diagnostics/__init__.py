"""From the numbers of a run to its warnings. All of this runs on the host."""
