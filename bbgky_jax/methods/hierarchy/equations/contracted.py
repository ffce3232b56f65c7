"""Order 2 on many modes: the cluster closure contracted into the collision term, without forming ρ₃.

The closure is exactly two joins, ρ₃ = J(A, ρ₁) + J(B, 1), where A = ρ₂ − J(ρ₁, ρ₁)/3 and B restores
compatibility. Memory is O(m⁴). Time is O(m⁵) for a density-density interaction, and O(m⁶) for any other.

A two-body operator is held half open, as x[a, b, δ] = ⟨ab|X|δ⟩ with δ a number state. Joins and products
then act on whole rows. What is computed is M in i dρ₂/dt = M − M†, and M need not be Hermitian.
"""

from collections.abc import Callable
from functools import singledispatch

import jax.numpy as jnp
import numpy as np

from ....base import Array, Split, contract
from ....fock.basis import number_states
from ....fock.decomposition import completion_weight
from ....fock.interactions import DensityDensity, Interaction
from ....fock.kernels import computed_once, lift, partial_trace
from ....fock.operators import close_pair, from_tensor, open_pair, to_tensor
from ....fock.packing import pack, parts
from ....fock.tables import addition


def _split(packed: Array) -> Split:
    return Split(*parts(packed))


def _close_columns(tensor: Callable[[np.ndarray, np.ndarray], Split], modes: int) -> Split:
    """The half-open form of the tensor whose columns (d, e) are `tensor(d, e)`."""
    i, j = np.triu_indices(modes)
    return (tensor(i, j) + tensor(j, i)) * np.where(i == j, 0.5, np.sqrt(0.5))


def _outer(a: Split, b: Split) -> Split:
    return a.map(computed_once)[:, None] * b.map(computed_once)[None]


def _join(a: Split, b: Split) -> Array:
    """J(a, b) of two one-body operators, packed."""
    return 2 * close_pair(pack(_close_columns(lambda d, e: _outer(a[:, d], b[:, e]), len(a.real))))


def _on_first(b: Split, x: Split) -> Split:
    return contract("aq,qbd->abd", b, x)


def _joins(top: Array, m: int) -> tuple[Array, Split, Array]:
    """A, ρ₁ and B."""
    packed1 = partial_trace(top, m, 2)
    rho1 = _split(packed1)
    a = top - _join(rho1, rho1) * (1 / 3)
    half = _on_first(rho1, _split(a).map(lambda x: open_pair(x, m))).map(close_pair)
    anticommutator = 2 * (pack(half) + pack(half.conj()).T)
    traced = jnp.trace(packed1) * a + anticommutator + 2 * _join(_split(partial_trace(a, m, 2)), rho1)
    missing = top - traced * (1 / 3)  # ρ₂ − tr₁ J(A, ρ₁)
    w0, w1, w2 = (completion_weight(m, 3, k) for k in range(3))
    lower = w1 * partial_trace(missing, m, 2) + w0 * jnp.trace(missing) * jnp.eye(m)
    return a, rho1, (w2 * missing + lift(lower, m, 1, 2) / 2) * (1 / 3)


@singledispatch
def _collision(v: Interaction, rho2: Split, a: Split, rho1: Split, b: Split, others: Array) -> tuple[Split, Split]:
    """V ρ₂ + others · 3 tr₃(v₁₃ ρ₃), as a part over number states and a half-open part."""
    m = v.modes
    pair = _split(from_tensor(pack(v.tensor)))
    tensor = pair.map(lambda x: to_tensor(x, m))  # Only the symmetric part of v acts.
    va, vb, own = (contract("ab,bc->ac", pair, x) for x in (a, b, rho2))
    mean_a = contract("acqp,pc->aq", tensor, rho1)
    mean_b = pair.map(lambda x: partial_trace(x, m, 2))
    a_open, b_open, va_open = (x.map(lambda part: open_pair(part, m)) for x in (a, b, va))
    half = 2 * (_on_first(mean_a, a_open) + _on_first(mean_b, b_open)) + _on_first(rho1, va_open)
    a_tensor, b_tensor = (x.map(lambda part: to_tensor(part, m)) for x in (a, b))
    crossed = contract("adcp,cpbe->adbe", contract("acqp,qd->adcp", tensor, rho1), a_tensor.transpose(3, 1, 0, 2))
    crossed = crossed + contract("adcp,cpbe->adbe", tensor.transpose(0, 2, 1, 3), b_tensor.transpose(3, 1, 0, 2))
    va1, vb1 = (x.map(lambda part: partial_trace(part, m, 2)) for x in (va, vb))
    crossed = 4 * crossed + 2 * (va1[:, :, None, None] * rho1 + vb1[:, :, None, None] * np.eye(m))
    return own + others * (vb + crossed.transpose(0, 2, 1, 3).map(from_tensor)), others * half


def _felt(w: Array, x: Split, b: Split) -> Split:
    """The terms of tr₃(v₁₃ J(X, b)) in which X is traced against w, as their adjoint."""
    index, weight = addition(len(w), 1, 1)
    rows = index[:, None]
    columns = index[None]
    factor = weight[:, None] * weight[None] / 2
    f = contract("ac,ebc->eab", w, x.map(lambda part: computed_once(part)[rows, columns] * factor))
    return _close_columns(lambda p, q: _outer(f[:, p, q] + f[:, q, q], b[:, p]), len(w))


@_collision.register
def _of_densities(
    v: DensityDensity, rho2: Split, a: Split, rho1: Split, b: Split, others: Array
) -> tuple[Split, Split]:
    """The collision term for v = Σ w[a, c] |ac⟩⟨ac|. Terms that act from the right become minus their adjoints."""
    m = v.modes
    w = v.couplings
    n = number_states(m, 2).astype(float)
    # What a particle feels from a pair, and the pair's energy.
    seen = w @ n.T
    pair = w[np.triu_indices(m)][:, None]
    reach = (n @ (w.sum(1) + jnp.diagonal(w)))[:, None] + n @ seen
    closed = pair * (rho2 + others * b) + (others / 2 * reach) * b
    a_open = a.map(lambda x: open_pair(x, m))
    half = _on_first(w * rho1 + jnp.diag(w @ jnp.diagonal(rho1.real)), a_open)
    half = half + _on_first(rho1, (w[:, :, None] - seen[:, None]) * a_open)
    half = half - 2 * (_felt(w, a, rho1) + _felt(w, b, Split(jnp.eye(m), jnp.zeros((m, m)))))
    return closed, others * half


def pair_rate(h: Array | None, v: Interaction, top: Array, particles: Array) -> Array:
    """dρ₂/dt under the cluster closure, packed."""
    m = v.modes
    a, rho1, b = _joins(top, m)
    rho2 = _split(top)
    # Closing a pair symmetrises it, so twice the term on particle 1 stands for the terms on both.
    closed, half = _collision(v, rho2, _split(a), rho1, _split(b), 2 / 3 * (particles - 2))
    if h is not None:
        half = half + _on_first(2 * Split.of(h), rho2.map(lambda x: open_pair(x, m)))
    total = closed + half.map(close_pair)
    return total.imag - total.real + pack(total).T
