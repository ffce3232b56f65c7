"""The order "wigner": the truncated Wigner approximation, as an ensemble of classical fields."""
