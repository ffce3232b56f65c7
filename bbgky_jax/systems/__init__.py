"""Hamiltonians: fixed bases, lattices, grids, interactions and drives."""
