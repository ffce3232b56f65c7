"""Input checks, memory limits and differentiable linear algebra. Imports nothing else from the package."""
