"""Correlations at two times, from the gradients of means."""
