"""Gases with components that the tests share."""

import jax.numpy as jnp
import numpy as np
import scipy

import bbgky_jax as bb
from models import hermitian, noise

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
RAISING = np.sqrt(2) * np.eye(3, k=1)
SPIN_ONE = np.stack([(RAISING + RAISING.T) / 2, (RAISING - RAISING.T) / 2j, np.diag([1, 0, -1])])
SPINS = {2: np.stack([X, Y, Z]) / 2, 3: SPIN_ONE}
LAB = bb.Units("Rb87")


def random_chain(particles, components=2, sites=3, strength=1.0):
    """With complex hopping, a Raman term and spin exchange. Also its h and its v, built by hand, and an orbital."""
    rng, names, one = np.random.default_rng(components), "abc"[:components], np.eye(sites)
    hs, within = [hermitian(rng, sites) for _ in names], strength * rng.uniform(1, 2, (components, sites)) / particles
    between, exchange = strength * 0.8 / particles, -strength * 1.1 / particles
    constant, wave = hermitian(rng, components), hermitian(rng, components)
    parts = {name: bb.ModeSystem(h, u) for name, h, u in zip(names, hs, within)}
    system = bb.Spinor(
        parts, {("a", "b"): between}, rabi=lambda x, t: constant + wave * jnp.cos(x), exchange=bb.Contact(exchange)
    )

    h = scipy.linalg.block_diag(*hs) + np.kron(constant, one) + np.kron(wave, np.diag(np.cos(np.arange(sites))))
    v = np.zeros((components * sites,) * 4, complex)
    for site in range(sites):
        here = np.diag(one[site])
        a, b, *_ = numbers = [np.kron(np.diag(own), here) for own in np.eye(components)]
        products = [(u[site], n, n) for u, n in zip(within, numbers)] + [(between, a, b), (between, b, a)]
        products += [(exchange, np.kron(f, here), np.kron(f, here)) for f in SPINS[components]]
        v += sum(g * np.einsum("iq,jp->ijqp", first, second) for g, first, second in products)
    return system, h, v, noise(rng, components * sites)


def in_a_trap(particles, components=2, grid=None, rabi=None, strength=1.0):
    """Unlike traps and forces, with spin exchange."""
    grid, g = grid or bb.FourierGrid(32, -7, 7), strength / particles

    def part(k):
        return bb.GridSystem(grid, lambda x, t: (x - 0.2 * k) ** 2 / 2, bb.Contact((3 - k / 2) * g))

    parts = {name: part(k) for k, name in enumerate("abc"[:components])}
    return bb.Spinor(parts, {("a", "b"): bb.Contact(2 * g)}, rabi=rabi, exchange=bb.Contact(0.7 * g))


def raman(x, t):
    beam = (1 + 0.3 * jnp.sin(t)) * jnp.exp(0.5j * x)
    return jnp.array([[0.3 * x, beam], [beam.conj(), 0]])


def spin_one(grid, c0, c2, q, potential=lambda *x: 0 * x[0]):
    part, pairs = bb.GridSystem(grid, potential, bb.Contact(c0)), [("+1", "0"), ("0", "-1"), ("+1", "-1")]
    parts, couplings = dict.fromkeys(("+1", "0", "-1"), part), dict.fromkeys(pairs, bb.Contact(c0))
    return bb.Spinor(parts, couplings, rabi=jnp.diag(jnp.array([q, 0, q])), exchange=bb.Contact(c2))


def lossy_dimer(particles=48):
    """That of the reference "lossy_components", as a spinor on one site."""
    n, parts = particles, {name: bb.ModeSystem([[0.0]], [u / particles]) for name, u in (("a", 2), ("b", 1))}
    system = bb.Spinor(parts, {("a", "b"): 0.5 / n}, rabi=[[0.3, 0.5 + 0.2j], [0.5 - 0.2j, -0.1]])
    losses = [bb.Loss(0.05, of="b"), bb.Loss(0.2 / n, of=("a", "b")), bb.Loss(0.2 / n, 2, of="b")]
    return system, bb.condensate(system, n, 1, spin=[0.8, 0.6j]), [*losses, bb.Loss(0.15 / n**2, 3, of="a")]


def rubidium(between=98.0, coarse=True):
    """The gas of the reference "rubidium_ramsey", after its first pulse."""
    boxes = ((8, 9.10), (8, 8.83), (64, 75.48)) if coarse else ((14, 11.83), (14, 11.48), (96, 98.1))
    grid = bb.ProductGrid(*(bb.FourierGrid(n, box / 2 / n - box / 2, box / 2 / n + box / 2) for n, box in boxes))
    omegas = 2 * np.pi * LAB.Hz * np.array([97.0, 99.91, 11.69])

    def trap(length):
        def potential(x, y, z, t):
            return LAB.mass * sum((w * r) ** 2 for w, r in zip(omegas, (x, y, z))) / 2

        return bb.GridSystem(grid, potential, LAB.contact(length * LAB.a0))

    gas = bb.Spinor({"down": trap(100.4), "up": trap(95.44)}, {("down", "up"): LAB.contact(between * LAB.a0)})
    return gas, lambda: bb.embed(gas, bb.ground_state(trap(100.4), 55_000, 1), spin=[1, 1])


def rubidium_losses(upper=8.1e-14):
    return [
        LAB.loss(5.4e-30 * LAB.cm**6 / LAB.s, 3, of="down"),
        LAB.loss(1.51e-14 * LAB.cm**3 / LAB.s, of=("down", "up")),
        LAB.loss(upper * LAB.cm**3 / LAB.s, of=("up", "up")),
    ]
