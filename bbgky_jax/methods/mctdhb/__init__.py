"""The order "full": the N-body wavefunction, which is exact on a fixed basis and MCTDHB on moving orbitals."""
