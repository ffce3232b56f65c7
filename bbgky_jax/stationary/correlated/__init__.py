"""Ground states of "full" and of the numbered orders from 2."""
