"""Schemes that keep the RDMs physical."""
