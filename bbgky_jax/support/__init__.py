"""Input checks, memory limits, safe files and numerical helpers. Imports nothing else from the package."""
