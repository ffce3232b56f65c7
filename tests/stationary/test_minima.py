"""Local minima, metastable states, and guesses."""

import warnings

import jax
import numpy as np
import pytest
import scipy

import bbgky_jax as bb
from bbgky_cli.main import main
from models import close, expects

slow = pytest.mark.slow
N = 1000


def cube(points, half):
    return bb.ProductGrid(*[bb.FourierGrid(points, -half, half)] * 3)


def attractive(strength, grid=cube(32, 4.0)):
    """The strength is (N − 1) |a| / l."""
    return bb.GridSystem(grid, lambda x, y, z, t: (x**2 + y**2 + z**2) / 2, bb.Contact(-4 * np.pi * strength / (N - 1)))


def dimer(tilt):
    return bb.bose_hubbard(2, U=-5 / (N - 1), potential=[tilt, 0])


def test_a_tilted_dimer_has_its_two_minima_by_rising_energy():
    def per_atom(z):
        return -np.sqrt(1 - z**2) + 0.2 * (1 + z) / 2 - 5 * (1 + z**2) / 4

    expected = [scipy.optimize.minimize_scalar(per_atom, bounds=x).fun for x in ((-1, 0), (0.3, 1))]
    minima = bb.local_minima(dimer(0.2), N)
    close([bb.energy(dimer(0.2), state) / N for state in minima], expected, 1e-8)
    close(bb.local_minima(dimer(0.2), N, starts=[[1, 0]])[0].rdm(1), minima[1].rdm(1), 1e-8)
    assert len(bb.local_minima(dimer(0.0), N, starts=6, seed=3)) == 2  # Mirror images are both listed.
    assert len(bb.plot(minima).axes) == 2


@slow
def test_the_upper_minimum_has_a_gradient_and_its_fluctuations():
    def upper(tilt):
        state = bb.local_minima(dimer(tilt), N)[1]
        return bb.energy(dimer(tilt), state), state

    slope, state = jax.grad(upper, has_aux=True)(0.2)
    close(slope, N * state.density()[0], 1e-6)
    for order in (2, "bogoliubov"):
        close(bb.ground_state(dimer(0.2), N, order, guess=state).density(), state.density(), 1e-3)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(upper)(0.2)


@slow
def test_a_ring_has_its_currents_and_a_soliton_is_listed_once():
    ring = bb.GridSystem(bb.FourierGrid(32, 0, 2 * np.pi), lambda x, t: 0 * x, bb.Contact(20 / (N - 1)))
    guesses = [lambda x, k=k: np.exp(1j * k * x) * (1 + 0.1 * np.cos(x)) for k in (1, 0, 5, 1)]
    kinetic = [bb.energy(ring, x) / N - 20 / (4 * np.pi) for x in bb.local_minima(ring, N, starts=guesses)]
    close(kinetic, [0, 0.5], 1e-8)  # The fast current is above Landau's velocity, and decays.
    free = bb.GridSystem(bb.FourierGrid(128, -12, 12), lambda x, t: 0 * x, bb.Contact(-2 / (N - 1)))
    close([bb.energy(free, x) / N for x in bb.local_minima(free, N)], [-1 / 6], 1e-6)


@slow
@expects("momentum")
def test_a_trapped_attractive_gas_is_metastable_up_to_the_critical_number():
    """The energy is that of a radial finite-difference solver, and 0.575 that of Ruprecht and others (1995)."""
    close(bb.energy(attractive(0.5), bb.ground_state(attractive(0.5), N, 1)) / N, 1.23833, 1e-4)
    assert bb.energy(attractive(0.569), bb.ground_state(attractive(0.569), N, 1)) > N
    for search in (lambda system: bb.ground_state(system, N, 1)), (lambda system: bb.local_minima(system, N)):
        with pytest.raises(bb.NotConverged, match="collapse") as caught:
            search(attractive(0.581))
        assert caught.value.state.order == 1


@slow
@expects("momentum", "edge")
def test_it_is_so_under_jit_and_at_higher_orders():
    def energy(strength, order=1, **more):
        system = attractive(strength, cube(20, 4.0))
        return bb.energy(system, bb.ground_state(system, N, order, **more)) / N

    value, slope = jax.jit(jax.value_and_grad(energy))(0.4)
    close(value, energy(0.4), 1e-9)
    close(slope, (energy(0.4001) - energy(0.3999)) / 2e-4, 1e-6)
    assert np.isnan(jax.jit(energy)(0.7))
    assert value - 1e-3 < energy(0.4, 2, modes=2) < value


@slow
def test_a_soliton_that_the_grid_cannot_hold_is_not_passed_over():
    """In 1D it is the true ground state, so the wide minimum beside it would be a wrong answer."""
    system = bb.GridSystem(bb.SineGrid(24, -8, 8), lambda x, t: x**2 / 50, bb.Contact(-12 / N))
    with pytest.raises(bb.NotConverged, match="use more points"):
        bb.ground_state(system, N, 1)


@slow
@expects("edge")
@pytest.mark.parametrize("points, half", [(32, 30), (48, 66)])
def test_a_droplet_of_positive_energy_in_any_box(points, half):
    """Petrov's droplet is metastable between 18.65 and 22.55 of his unit of atoms (Phys. Rev. Lett. 115, 155302)."""
    a, between = 0.02, -0.024
    density = 25 * np.pi / 1024 / 2**5 * (a + between) ** 2 / a**5
    density /= ((a - between) / (2 * a)) ** 5  # He takes the term at the threshold of collapse, and we do not.
    unit = density * (3 / (4 * np.pi * abs(a + between) * density)) ** 1.5
    free = bb.GridSystem(cube(points, half), lambda x, y, z, t: 0 * x, bb.Contact(4 * np.pi * a))
    system = bb.Mixture({"a": free, "b": free}, {("a", "b"): bb.Contact(4 * np.pi * between)}, lee_huang_yang=True)
    with warnings.catch_warnings(action="ignore"):
        state = bb.ground_state(system, dict.fromkeys("ab", int(19.2 * unit)), 1)
    assert bb.energy(system, state) > 0 and bb.expectation(state, lambda x, y, z: x**2) < 60 * state.atoms
    with pytest.raises(bb.NotConverged, match="too few for a droplet") as caught:
        bb.ground_state(system, dict.fromkeys("ab", int(17 * unit)), 1)
    assert caught.value.state.order == 1


def dysprosium(grid, length, hertz):
    lab = bb.Units("Dy162")
    k = lab.mass * (2 * np.pi * lab.Hz * np.array(hertz)) ** 2
    forces = lab.contact(length * lab.a0) + bb.Dipolar(12 * np.pi * 129.2 * lab.a0 / lab.mass)
    return bb.GridSystem(
        grid, lambda x, y, z, t: (k[0] * x**2 + k[1] * y**2 + k[2] * z**2) / 2, forces, lee_huang_yang=True
    )


@slow
@expects("edge", "momentum")
@pytest.mark.parametrize("wider", [1, 2])
def test_a_small_dipolar_droplet(wider):
    """A separate solver with axial symmetry finds it 1.216 µm long."""
    across = bb.FourierGrid(28 * wider, -1.8 * wider, 1.8 * wider)
    system = dysprosium(
        bb.ProductGrid(across, across, bb.FourierGrid(20 * wider, -6 * wider, 6 * wider)), 70.86, (0, 0, 0)
    )
    close(np.sqrt(bb.expectation(bb.ground_state(system, 1300, 1), lambda x, y, z: z**2) / 1300), 1.216, 0.01)


@slow
@expects("edge", "momentum")
def test_a_supersolid_of_three_droplets_and_its_neighbour():
    grid = bb.ProductGrid(bb.FourierGrid(64, -11, 11), bb.FourierGrid(24, -4, 4), bb.FourierGrid(20, -9, 9))
    system = dysprosium(grid, 89, (30, 90, 110))

    def droplets(state):
        line = np.asarray(state.density()).sum((1, 2))
        return len(scipy.signal.find_peaks(line, prominence=line.max() / 10)[0])

    assert droplets(bb.ground_state(system, 30_000, 1)) == 3
    assert [droplets(state) for state in bb.local_minima(system, 30_000, starts=8)][:2] == [3, 4]


@slow
def test_a_lattice_of_vortices_that_is_nearly_free_to_turn_rests():
    grid = bb.ProductGrid(*[bb.FourierGrid(96, -10, 10)] * 2)
    system = bb.GridSystem(grid, lambda x, y, t: (x**2 + y**2) / 2, bb.Contact(0.03), rotation=0.7)
    with warnings.catch_warnings(action="ignore"):  # It has many minima.
        state = bb.ground_state(system, 10_001, 1)
        later = bb.solve(system, state, [0, 1], rtol=1e-8).state
    assert bb.expectation(state, bb.AngularMomentum()) > 3 * 10_001
    close(later.density(), state.density(), 1e-6)


def wells(g=-0.004):
    return bb.GridSystem(bb.SineGrid(64, -7, 7), lambda x, t: (x**2 - 9) ** 2 / 30 + 0.02 * x, bb.Contact(g))


@slow
@pytest.mark.parametrize("order, modes", [(1, None), (2, 2), ("bogoliubov", None)])
def test_a_guess_is_an_array_or_a_function(order, modes):
    def right(x):
        return np.exp(-((x - 3) ** 2))

    states = [bb.ground_state(wells(), N, order, modes=modes, guess=x) for x in (right, right(wells().grid.x), None)]
    centres = [bb.expectation(state, lambda x: x) / N for state in states]
    close(centres[0], centres[1], 1e-9)
    assert centres[0] > 2.5 and centres[2] < -2.5


@slow
def test_guesses_for_components():
    left, right = (lambda x: np.exp(-((x + 3) ** 2))), (lambda x: np.exp(-((x - 3) ** 2)))
    mixture = bb.Mixture({"a": wells(), "b": wells()}, {("a", "b"): bb.Contact(0.001)})
    state = bb.ground_state(mixture, {"a": N, "b": N}, 1, guess={"a": right, "b": left})
    assert bb.expectation(state.species("a"), lambda x: x) > 0 > bb.expectation(state.species("b"), lambda x: x)
    spinor = bb.Spinor({"a": wells(), "b": wells()}, {("a", "b"): bb.Contact(-0.004)}, rabi=[[0, -1], [-1, 0]])
    assert bb.expectation(bb.ground_state(spinor, N, 1, guess=right(wells().grid.x)), lambda x: x) > 2.5 * N


def test_bad_guesses_and_starts_are_named():
    for call, words in [
        (lambda: bb.ground_state(wells(), N, 1, guess=np.ones(5)), r"guess has shape \(5,\)"),
        (lambda: bb.ground_state(wells(), N, 1, guess=lambda x: 0 * x), "guess is zero everywhere"),
        (lambda: bb.ground_state(wells(), N, 1, guess="left"), "guess"),
        (lambda: bb.ground_state(wells(), N, 2, guess=np.ones(64)), "modes must give"),
        (lambda: bb.local_minima(wells(), N, starts=0), "starts"),
        (lambda: bb.local_minima(wells(), N, starts=10**10), "Lower starts"),
        (lambda: bb.local_minima(wells(), N, starts=[]), "empty list"),
        (lambda: bb.local_minima(wells(), N, starts=[None]), "starts"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            call()


CASE = """
[system]
kind = "grid"
grid = { kind = "sine", points = 64, low = -7, high = 7 }
potential = "(x^2 - 9)^2 / 30 + 0.02 * x"
g = -0.004

[solve]
order = 1

[spectrum]
count = 1
operator = "x^2"

[state]
kind = "ground"
particles = 1000
"""


@slow
def test_from_a_case_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    state = bb.ground_state(wells(), N, 1, guess=lambda x: np.exp(-((x - 3) ** 2)))
    expected = bb.excitations(wells(), state, 1, operator=lambda x: x**2).frequencies
    for keys in ('guess = "exp(-(x - 3)^2)"', "minimum = 1\nstarts = 8"):
        (tmp_path / "case.toml").write_text(CASE + keys)
        assert main(["spectrum", "case.toml", "--overwrite"]) == 0
        close(bb.load("case-spectrum.h5").frequencies, expected, 1e-7)
    (tmp_path / "case.toml").write_text(CASE + "minimum = 7")
    assert main(["spectrum", "case.toml", "--overwrite"]) != 0 and "have the numbers 0 to" in capsys.readouterr().err


@slow
@expects("edge", "momentum")
def test_the_picture_of_a_state_holds_its_atoms():
    mixture = bb.Mixture({"a": wells(), "b": wells(0.01)}, {})
    density = bb.plot(bb.condensate(mixture, {"a": 300, "b": 100}, 1)).axes[0]
    close([np.trapezoid(line.get_ydata(), line.get_xdata()) for line in density.lines], [300, 100], 0.1)
    vortex = bb.condensate(
        attractive(0, cube(12, 4)),
        N,
        2,
        modes=2,
        orbital=lambda x, y, z: (x + 1j * y) * np.exp(-(x**2 + y**2 + z**2) / 2),
    )
    titles = [axes.get_title() for axes in bb.plot(vortex).axes]
    assert {"Column density", "Column density from the side", "Phase of the condensate", "Natural populations"} < set(
        titles
    )
