"""The BBGKY hierarchy, truncated at a whole number as the order."""
