"""The small oscillations about a stationary state, and the checks on them."""
