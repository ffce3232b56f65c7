import numpy as np

import bbgky_jax as bb
from models import brute_rotation, close, mixed_rdm, noise, trap


def test_distance_between_different_orbitals():
    rng, grid = np.random.default_rng(0), bb.SineGrid(7, 0, 1)
    system, states, on_grid = trap(0.1, grid), [], []
    for modes in (2, 3):
        rho, phi = mixed_rdm(rng, modes, 2), np.linalg.qr(noise(rng, 7, modes))[0]
        states.append(bb.from_rdm(system, rho, 5, orbitals=phi / np.sqrt(grid.weights)[:, None]))
        on_grid.append(brute_rotation(phi, 2) @ rho @ brute_rotation(phi, 2).conj().T)
    close(bb.trace_distance(*states, 2), np.abs(np.linalg.eigvalsh(on_grid[0] - on_grid[1])).sum() / 2)
    close(bb.trace_distance(states[0], states[0], 2), 0)
    state = states[1]
    close(abs(state.natural_orbitals()) ** 2 @ state.natural_populations(), state.density())
    vectors = state.natural_orbitals(2)
    close((vectors * state.natural_populations(2)) @ vectors.conj().T, state.rdm(2))
