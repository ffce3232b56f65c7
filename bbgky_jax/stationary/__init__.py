"""The searches that the methods share: for the mean field, the lowest wavefunction and the normal modes."""
