"""Argument checks, memory limits, safe files and linear algebra. Imports nothing else from the package."""
