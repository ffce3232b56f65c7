"""What the hierarchy and MCTDHB have in common: moving orbitals, the mean field and imaginary time."""
