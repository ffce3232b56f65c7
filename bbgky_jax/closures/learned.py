"""A closure with trainable weights."""

import importlib.resources
import io
import os
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..base import Array, as_count, check_choice
from ..fock.clusters import sum_of_joins, uncorrelated
from ..fock.kernels import family, lift, partial_trace
from ..fock.packing import anticommutator, pack, unpack
from .base import AbstractClosure, check_made_for
from .files import Source, check_fit, read_weights, write_weights

_PRETRAINED = ("dimer", "dimer-2")
_INVARIANTS = 9
_PARTNERS = 4


def _product(a: Array, b: Array) -> Array:
    return anticommutator(a, b) / 2


def _term_count(order: int) -> int:
    return 7 if order == 2 else 10


def _ingredients(top: Array, m: int, order: int, particles: Array) -> tuple[Array, Array, Array]:
    """Invariant numbers, covariant operators of the top order, and covariant one-body partners for them.

    Every operator of the top order vanishes on a pure condensate. The saved weights depend on these
    definitions, so a change needs a new FORMAT_VERSION.
    """
    rdms = family(top, m, order)
    rho1 = rdms[1]
    pair = rdms[2] - uncorrelated(rdms[1], m, 1)
    impurity = 1 - jnp.vdot(rho1, rho1)
    mean_field = lift(rho1, m, 1, 2) / 2
    pair_squared = _product(pair, pair)
    first, second = (partial_trace(_product(mean_field, x), m, 2) for x in (pair, pair_squared))

    cluster = pair if order == 2 else top - uncorrelated(rdms[order - 1], m, order - 1)
    field = lift(rho1, m, 1, order) / order
    squared = _product(cluster, cluster)
    dressed = _product(field, cluster)
    terms = [cluster, dressed, _product(field, dressed), 3 * squared, 3 * _product(field, squared)]
    terms += [impurity * field, impurity * _product(field, field)]
    if order > 2:
        spread = lift(pair, m, 2, order) / order
        terms += [spread, _product(field, spread), _product(spread, spread)]
    partners = [rho1, 4 * first, 16 * second, rho1 - _product(rho1, rho1)]

    # Ratios show the shape of the correlations while they are still weak.
    size = jnp.sqrt(impurity**2 + (0.2 / particles) ** 2)
    invariants = [
        6 * impurity - 1,
        jnp.log(size) / 2 + 1,
        jnp.log(particles / 30),
        jnp.vdot(pair, pair) / size**2,
        4 * jnp.vdot(first, rho1) / size,
        4 * jnp.vdot(pair, pair_squared) / size**3,
        16 * jnp.vdot(first, first) / size**2,
        8 * jnp.vdot(second, rho1) / size**2,
        jnp.vdot(cluster, cluster) / size,
    ]
    return jnp.arcsinh(jnp.stack(invariants)), jnp.stack(terms), jnp.stack(partners)


class LearnedClosure(AbstractClosure):
    """The cluster closure plus Σ w · J(X, y), where a small network sets each w from invariants and N.

    X and y are covariant products of the RDMs and their clusters. So for all weights, and on any number
    of modes, the closure is Hermitian, compatible, energy-conserving, covariant and exact on a pure
    condensate. Untrained, it is the cluster closure.

    Args:
        order: The order that it closes.
        width: The neurons in each hidden layer.
        depth: The number of hidden layers.
        seed: For the first weights.

    Examples:
        >>> system = bb.bose_hubbard(2, J=1.0, U=0.02)
        >>> state = bb.condensate(system, 10, 2, orbital=[1, 0])
        >>> untrained = bb.apply_closure(bb.LearnedClosure(order=2), state, 2)
        >>> bool(np.allclose(untrained, bb.apply_closure(bb.ClusterClosure(), state, 2)))
        True
    """

    layers: tuple[tuple[Array, Array], ...]
    order: int = eqx.field(static=True)

    def __init__(self, order: int = 2, *, width: int = 32, depth: int = 2, seed: int = 0) -> None:
        self.order = as_count("order", order, 2)
        rng = np.random.default_rng(as_count("seed", seed, 0))
        sizes = [_INVARIANTS, *[as_count("width", width)] * as_count("depth", depth, 0)]
        hidden = [rng.normal(size=(after, before)) / np.sqrt(before) for before, after in zip(sizes, sizes[1:])]
        last = np.zeros((_PARTNERS * _term_count(self.order), sizes[-1]))
        self.layers = tuple((jnp.asarray(matrix), jnp.asarray(np.zeros(len(matrix)))) for matrix in (*hidden, last))

    def check(self, modes: int, order: int) -> None:
        check_made_for(self, self.order, order)

    def propose_packed(self, top: Array, modes: int, order: int, particles: Array, **given: Array) -> Array:
        x, terms, partners = _ingredients(top, modes, order, particles)
        for matrix, bias in self.layers[:-1]:
            x = matrix @ x + bias
            x = x * jax.lax.rsqrt(1 + x**2)  # Bounded like tanh, and cheaper in double precision.
        weights = (self.layers[-1][0] @ x + self.layers[-1][1]).reshape(len(partners), len(terms))
        mixed = [jnp.asarray(sum(w * term for w, term in zip(row, terms))) for row in weights]
        return uncorrelated(top, modes, order) + sum_of_joins(mixed, list(partners), order)

    def propose(self, rdms: Sequence[Array], particles: Array) -> Array:
        self.check(len(rdms[1]), len(rdms) - 1)
        return unpack(self.propose_packed(pack(rdms[-1]), len(rdms[1]), self.order, particles))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights as plain arrays in NumPy's .npz format, replacing any file at `path`."""
        arrays = {f"{name}_{k}": x for k, layer in enumerate(self.layers) for name, x in zip(("matrix", "bias"), layer)}
        write_weights(path, self.order, arrays)

    @classmethod
    def load(cls, source: Source) -> "LearnedClosure":
        """Read weights that `save` wrote. Nothing is unpickled."""

        def build(order: int, arrays: dict[str, np.ndarray]) -> LearnedClosure:
            layers = tuple((arrays[f"matrix_{k}"], arrays[f"bias_{k}"]) for k in range(len(arrays) // 2))
            closure = cls(order, width=len(layers[0][1]), depth=len(layers) - 1)
            for found, wanted in zip(jax.tree.leaves(layers), jax.tree.leaves(closure), strict=True):
                check_fit(found, wanted, order)
            return eqx.tree_at(lambda c: c.layers, closure, jax.tree.map(jnp.asarray, layers))

        return read_weights(source, "LearnedClosure", build)

    @classmethod
    def pretrained(cls, name: str) -> "LearnedClosure":
        """Weights that ship with the package.

        Both are for order 2 on two sites, with N from 10 to 100 and Λ = U(N − 1)/2J from 0.1 to 0.4, from all atoms in
        one well up to the quantum break time √(2N + 1)/(JΛ).

        Args:
            name: "dimer-2", which benchmarks/train_dimer.py makes, or the less accurate "dimer".
        """
        check_choice("name", name, _PRETRAINED)
        return cls.load(io.BytesIO((importlib.resources.files(__package__) / "weights" / f"{name}.npz").read_bytes()))
