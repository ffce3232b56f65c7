"""Work that takes many solves: convergence, sweeps, closure studies and training."""
