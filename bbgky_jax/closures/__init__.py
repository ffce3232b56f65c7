"""Approximations of the first RDM that is not propagated."""
