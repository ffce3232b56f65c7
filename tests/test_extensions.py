"""A new closure and a new force each take one class, and one line that names them for case files."""

import jax.numpy as jnp
import numpy as np

import bbgky_jax as bb
from bbgky_jax.cases import options, systems
from bbgky_jax.systems.interactions import AbstractInteraction, Coupling


class Product(bb.AbstractClosure):
    def propose(self, rdms, particles):
        order = len(rdms) - 1
        return bb.fock.join(rdms[-1], rdms[1], len(rdms[1]), order, 1) / (order + 1)


class Spring(AbstractInteraction):
    """k (x − x′)² / 2 between any two atoms."""

    k: np.ndarray

    def on(self, grid):
        return Coupling((self.k,), (Spring.fields,))

    @staticmethod
    def fields(k, densities, grid):
        return k / 2 * densities @ jnp.asarray((grid.x[:, None] - grid.x) ** 2)


def solved(text, tmp_path):
    (tmp_path / "case.toml").write_text(text)
    case = bb.read_case(tmp_path / "case.toml")
    return case, bb.solve(case.system, case.state, case.times, **case.options)


def test_a_new_closure_runs_from_a_case_file(tmp_path, monkeypatch):
    monkeypatch.setitem(options._CLOSURES, "product", Product)
    text = """
        system = { kind = "bose-hubbard", sites = 3, J = 1.0, U = 0.01 }
        state = { kind = "condensate", particles = 20, orbital = [1, 0, 0] }
        closure = { kind = "product" }
        solve = { order = 2, t_end = 0.5 }
    """
    case, result = solved(text, tmp_path)
    exact = bb.solve(case.system, bb.condensate(case.system, 20, "full", orbital=[1, 0, 0]), case.times)
    assert result.closure == "Product" and bb.trace_distance(result, exact).max() < 1e-5


def test_a_new_force_runs_from_a_case_file(tmp_path, monkeypatch):
    monkeypatch.setitem(systems._FORCES, "spring", lambda table, *_: Spring(np.asarray(table.number("spring"))))
    text = """
        [system]
        kind = "grid"
        grid = { kind = "fourier", points = 64, low = -8, high = 8 }
        potential = "x**2 / 2"
        spring = 0.1
        [state]
        particles = 11
        [solve]
        order = 1
        t_end = 1.0
    """
    case, result = solved(text, tmp_path)
    # The mean field adds (N − 1) k to the square of the trap frequency, so the width breathes as after a quench.
    phase = np.sqrt(2) * case.times
    width = (np.cos(phase) ** 2 + np.sin(phase) ** 2 / 2) / 2
    np.testing.assert_allclose(bb.expectation(result, lambda x: x**2) / 11, width, 1e-4)
