"""Ground and thermal states of the order "wigner"."""
