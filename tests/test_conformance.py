"""Every representation against every observable: as a value, under `jit`, under `grad`, and from a file.

Each cell equals brute force, or is refused in words. A new representation joins with one line in `ROWS`.
"""

import dataclasses
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb
import toy
from bbgky_cli.main import main
from bbgky_jax.methods.table import METHODS, stored_name
from gases import DURATION, Gas
from measurements import measurements
from models import expects

pytestmark = [pytest.mark.tiny, expects("negative", "condensate", "edge", "momentum", "orbitals")]

# What a state may refuse, by the reason.
NO_PSI = {"number states"}
NO_FOURTH = {"variance of an interaction"}
NO_SECOND = NO_FOURTH | {"mean of pairs", "mean of an interaction", "pair populations", "clusters", "D", "G"}
NO_SECOND |= {f"variance of {x}" for x in ("a function", "a diagonal", "a matrix", "momentum", "a species")}
NO_SECOND |= {"g2", "g2 at a point", "covariance", "covariance of momenta", "structure"}
ONE = {"atoms of a species", "g1 of a species", "variance of a species"}
TWO = {"g1", "mean of pairs"}
TWO_ON_GRID = TWO | NO_FOURTH | {"mean of an interaction"}
NO_DENSITY_MATRIX = NO_PSI | NO_FOURTH
SPINOR = ONE | {"g1"}
MIXED_PAIRS = TWO | NO_DENSITY_MATRIX | {"variance of a matrix", "pair populations", "clusters", "D", "G"}
NOISE = {"populations", "pair populations", "entropy", "clusters", "natural orbital", "D", "G", "distance"}
NOISE |= NO_DENSITY_MATRIX | {"covariance of momenta"}


@dataclasses.dataclass
class Row:
    representation: str
    gas: Gas
    order: int | str
    refuses: set[str]
    slow: bool = False
    prepare: dict = dataclasses.field(default_factory=dict)
    options: dict = dataclasses.field(default_factory=dict)
    tolerance: float = 1e-7  # Of a value. A derivative is compared with differences, and gets 100 times as much.
    approximates: bool = False  # It may then also be off by half of what the best mean field misses.

    @property
    def name(self):
        gas = self.gas
        words = [
            self.representation,
            self.order,
            "+".join(map(str, gas.counts)),
            "spinor" * gas.spinor,
            "grid" * gas.grid,
            gas.jumps,
            "ideal" * (not gas.interacts),
            "interacting" * self.approximates,
        ]
        return "-".join(str(word) for word in words if word)

    def solve(self, tilt, **options):
        state = self.gas.state(tilt, self.order, **self.prepare)
        is_split = self.representation.endswith("samples") and (self.gas.grid or self.gas.jumps)
        steps = {"dt": DURATION / 2} if is_split else {"rtol": 1e-11}
        options = {**steps, "dissipation": self.gas.dissipation, **self.options, **options}
        return bb.solve(self.gas.system(tilt), state, [0, DURATION], **options)

    @cached_property
    def result(self):
        return self.solve(0.0)

    @cached_property
    def cells(self):
        return measurements(self.gas, self.gas.state(0.0, self.order, **self.prepare))

    @property
    def answered(self):
        return {name: cell for name, cell in self.cells.items() if name not in self.refuses}

    def missed(self, tilt):
        """By the best mean field."""
        uncorrelated, exact = self.gas.uncorrelated(tilt), self.exact(tilt)
        return {name: np.ravel(cell.exact(uncorrelated) - exact[name]) for name, cell in self.answered.items()}

    def compare(self, values, exact, tolerance, missed=None):
        assert set(values) == set(self.answered)
        errors = {name: np.abs(np.ravel(values[name]) - np.ravel(exact[name])).max() for name in values}
        limits = {name: tolerance * (1 + np.abs(exact[name]).max()) for name in values}
        if self.approximates:
            missed = missed or {name: np.abs(x).max() for name, x in self.missed(0.0).items()}
            limits = {name: limits[name] + missed[name] / 2 for name in values}
        beyond = {name: error for name, error in errors.items() if not error <= limits[name]}
        assert {name: error for name, error in beyond.items() if not error <= limits[name] + self.noise(name)} == {}

    def noise(self, name):
        """Three sampling errors. Whole fields of a few atoms are mostly noise, which a mean near zero cannot hide."""
        if not self.representation.endswith("samples"):
            return 0.0
        return 3 * np.abs(bb.sampling_error(self.cells[name].ours, self.result.state)).max()

    def exact(self, tilt=0.0):
        return {name: np.asarray(cell.exact(self.gas.exact(tilt))) for name, cell in self.answered.items()}

    def probes(self, values):
        """One real number for each observable, as `grad` needs: a fixed sum of all its entries."""
        return {name: (np.exp(1j * np.arange(1, np.size(x) + 1)) @ x.ravel()).real for name, x in values.items()}

    def measure(self, state):
        return {name: jnp.asarray(cell.ours(state)) for name, cell in self.answered.items()}

    def gradients(self, state_at, point):
        """For each observable of `state_at(point)`, its gradient and its value. One program serves them all."""

        def weighted(point, weights):
            values = self.measure(state_at(point))
            return weights @ jnp.stack(list(self.probes(values).values())), values

        program, names = jax.jit(jax.grad(weighted, has_aux=True)), list(self.answered)
        found = [jax.device_get(program(point, weights)) for weights in np.eye(len(names))]
        return {name: gradient for name, (gradient, _) in zip(names, found)}, found[0][1]

    def compare_slopes(self, slopes):
        above, below = (self.probes(self.exact(tilt)) for tilt in (STEP, -STEP))
        differences = {name: (above[name] - below[name]) / (2 * STEP) for name in above}
        missed = None
        if self.approximates:  # A slope may pass through zero, so the value counts too.
            above, below = self.missed(STEP), self.missed(-STEP)
            missed = {name: np.linalg.norm([x, (x - below[name]) / (2 * STEP)]) for name, x in above.items()}
        self.compare(slopes, differences, min(100 * self.tolerance, max(self.tolerance, 1e-3)), missed)


STEP = 1e-4
URSELL, CLUSTER = {"closure": bb.UrsellClosure()}, {"closure": bb.ClusterClosure()}
MANY = {"samples": 2**11}
ENSEMBLE = {"samples": 2**15}
ON_POINTS = ENSEMBLE | {"modes": None}
DEPLETED = Gas((12,), interacts=0.15)  # By 2.6%.
TWO_GASES = Gas((5, 4), interacts=0.05, points=2)  # Brute force holds no more atoms, so these interact weakly.
TWO_IDEAL = Gas((4, 3), interacts=False, points=2)
SPINS = Gas((9,), interacts=0.1, points=2, spinor=True)
LEAKING = Gas((4,), interacts=False, jumps="1", points=2, spinor=True)
ROWS = [
    Row("wavefunction", Gas((4,)), "full", ONE),
    Row("wavefunction", Gas((3,), grid=True), "full", ONE | NO_FOURTH, slow=True),
    Row("rdm", Gas((4,)), 4, ONE | NO_PSI, slow=True),
    Row("rdm", Gas((3,), grid=True), 3, ONE | NO_DENSITY_MATRIX),
    Row("rdm", Gas((3,), interacts=False), 1, ONE | NO_PSI | NO_SECOND, True, options=CLUSTER),
    Row("cumulants", Gas((3,), interacts=False), 1, ONE | NO_PSI | NO_SECOND, slow=True),
    Row("cumulants", Gas((4,), jumps="d"), 4, ONE | NO_PSI, slow=True),
    Row("cumulants", Gas((4,), jumps="d12"), 4, ONE | NO_PSI, slow=True),
    Row("cumulants", Gas((4,), interacts=False, jumps="d1"), 2, ONE | NO_DENSITY_MATRIX),
    Row("cumulants", Gas((3,), True, False, points=5), 2, ONE | NO_DENSITY_MATRIX, True, {"modes": 2}, URSELL),
    Row("mixed-wavefunction", Gas((2, 1)), "full", TWO | NO_FOURTH),
    Row("mixed-wavefunction", Gas((2, 2), points=2), "full", TWO, slow=True),
    Row("mixed-wavefunction", Gas((2, 1), grid=True), "full", TWO_ON_GRID, slow=True),
    Row("mixed-cumulants", Gas((2, 1)), 3, TWO | NO_DENSITY_MATRIX, slow=True),
    Row("mixed-cumulants", Gas((2, 1), jumps="d12", points=2), 3, TWO | NO_DENSITY_MATRIX),
    Row("mixed-cumulants", Gas((3, 2), interacts=False, jumps="d1", points=2), 2, TWO | NO_DENSITY_MATRIX, slow=True),
    Row("mixed-cumulants", Gas((2, 1), grid=True), 3, TWO_ON_GRID | NO_PSI, slow=True),
    Row("samples", Gas((4,), interacts=False), "wigner", ONE | NO_DENSITY_MATRIX, False, {"samples": 2**15}, {}, 0.03),
    Row("samples", DEPLETED, "wigner", ONE | NO_DENSITY_MATRIX, True, {"samples": 2**15}, {}, 1 / 12**2, True),
    Row("samples", LEAKING, "wigner", SPINOR | NO_DENSITY_MATRIX, False, {"samples": 2**16}, {}, 0.03),
    Row("samples", Gas((4,), True, False), "wigner", ONE | NO_DENSITY_MATRIX, True, ON_POINTS, {"keep": 2}, 0.03),
    Row("samples", SPINS, "wigner", SPINOR | NO_DENSITY_MATRIX, True, ENSEMBLE, {}, 0.02, True),
    Row("mixed-samples", TWO_IDEAL, "wigner", TWO | NO_DENSITY_MATRIX, False, ENSEMBLE, {}, 0.03),
    Row("bogoliubov", DEPLETED, "bogoliubov", ONE | NO_DENSITY_MATRIX, True, tolerance=1e-3, approximates=True),
    Row("bogoliubov", Gas((4,), interacts=False), "bogoliubov", ONE | NO_DENSITY_MATRIX),
    Row("bogoliubov", Gas((4,), True, False), "bogoliubov", ONE | NO_DENSITY_MATRIX, True, {"modes": None}),
    Row("bogoliubov", Gas((3,), interacts=False, points=4), "bogoliubov", ONE | NOISE, True, MANY, {}, 0.03),
    Row("mixed-bogoliubov", Gas((3, 2), interacts=False, points=2), "bogoliubov", MIXED_PAIRS),
    Row("mixed-bogoliubov", TWO_GASES, "bogoliubov", MIXED_PAIRS, True, tolerance=0.02, approximates=True),
    Row("wavefunction", Gas((4,), points=2, spinor=True), "full", SPINOR, slow=True),
    Row("wavefunction", Gas((2,), True, points=2, spinor=True), "full", SPINOR | NO_FOURTH, slow=True),
    Row("rdm", Gas((3,), True, points=2, spinor=True), 3, SPINOR | NO_DENSITY_MATRIX, slow=True),
    Row("cumulants", Gas((3,), jumps="d12", points=2, spinor=True), 3, SPINOR | NO_DENSITY_MATRIX, slow=True),
    Row("bogoliubov", SPINS, "bogoliubov", SPINOR | NO_DENSITY_MATRIX, True, tolerance=1e-3, approximates=True),
    Row("toy", Gas((4,), interacts=False), "toy", ONE | NO_DENSITY_MATRIX, slow=True),
    Row("toy", Gas((4,), grid=True, interacts=False), "toy", ONE | NO_DENSITY_MATRIX, False, {"modes": None}),
]


@pytest.fixture(autouse=True)
def the_toy_is_in_the_table():
    METHODS.append(toy.ToyMethod())
    yield
    METHODS.pop()


def _parameter(row, slow=False):
    # The tests of a row stay on one worker, where they share its compiled programs.
    marks = [pytest.mark.xdist_group(row.name), *[pytest.mark.slow] * (row.slow or slow)]
    return pytest.param(row, id=row.name, marks=marks)


each_row = pytest.mark.parametrize("row", [_parameter(row) for row in ROWS])


def test_every_representation_has_a_row_that_always_runs():
    assert {row.representation for row in ROWS if not row.slow} == {
        name for method in METHODS for name in method.representations
    }


@each_row
def test_values_from_a_run_and_from_its_file(row, tmp_path):
    assert row.result.ok and stored_name(row.result.solved) == row.representation
    row.result.save(tmp_path / "result.h5")
    loaded = bb.load(tmp_path / "result.h5")
    assert loaded.warnings == row.result.warnings
    for result in (row.result, loaded):
        kept = {name: cell.ours(result)[-1] for name, cell in row.answered.items()}
        row.compare(kept, row.exact(), row.tolerance)


@each_row
def test_what_is_not_answered_is_refused_in_words(row):
    for name in row.refuses:
        for measure in (row.cells[name].ours, jax.jit(row.cells[name].ours)):
            with pytest.raises(ValueError, match=r"\w+ \w+ \w+.*\.$"):
                measure(row.result.state)


@pytest.mark.parametrize("row", [_parameter(row, slow=row is not ROWS[0]) for row in ROWS])
def test_under_jit_and_grad(row):
    """The gradient by the state is followed along the change of the solution."""
    state, (above, below) = row.result.state, (row.solve(tilt).state for tilt in (STEP, -STEP))

    gradients, values = row.gradients(lambda state: state, state)
    row.compare(values, row.exact(), row.tolerance)
    change = (np.asarray(above.vector) - np.asarray(below.vector)) / (2 * STEP)
    row.compare_slopes({name: gradient.vector @ change for name, gradient in gradients.items()})


@pytest.mark.parametrize("row", [_parameter(row, slow=True) for row in ROWS if not row.slow or row.approximates])
def test_gradients_through_the_solve(row):
    """One backward pass gives the gradient of a random sum of all the coefficients.

    It must equal the differences of runs, from which `test_under_jit_and_grad` finds each observable's exact slope.
    """
    weights = np.random.default_rng(0).normal(size=row.result.state.vector.shape)

    def probe(tilt):
        return weights @ row.solve(tilt).state.vector

    np.testing.assert_allclose(jax.grad(probe)(0.0), (probe(STEP) - probe(-STEP)) / (2 * STEP), 1e-5)


@pytest.mark.slow
@each_row
def test_it_is_drawn(row):
    first = row.result.species("a") if row.gas.mixed else row.result
    on_all_modes = row.representation.endswith(("bogoliubov", "samples")) or row.gas.spinor
    title, curve = ("Depletion", bb.depletion(first)) if on_all_modes else ("1-RDM", first.natural_populations(1)[:, 0])
    if row.order == 1 and not row.gas.jumps and not row.result.space.names:  # A mean field has only its density.
        title, curve = "Atoms in each mode", first.atoms * first.density()[:, 0]
    drawn = [line.get_ydata() for axes in bb.plot(row.result).axes if title in axes.get_title() for line in axes.lines]
    np.testing.assert_allclose(drawn[0], curve)


@pytest.mark.slow
def test_only_a_user_asks_for_the_dense_pair_matrix(tmp_path, monkeypatch):
    """Here the toy runs from a case file, with its observables, its warnings, its file and its picture."""
    reduce = toy.Toy.reduce

    def only_the_first(self, coefficients, order):
        assert order < 2
        return reduce(self, coefficients, order)

    monkeypatch.setattr(toy.Toy, "reduce", only_the_first)
    (tmp_path / "case.toml").write_text(
        '[system]\nkind = "grid"\ngrid = { kind = "harmonic", points = 24 }\npotential = "x^2 / 2"\ng = 0.1\n'
        '[state]\nparticles = 10\n[solve]\norder = "toy"\nt_end = 1\n'
        '[output]\nobservables = ["g2", "depletion"]\nvariances = { x = "x" }\nexpectations = { square = "x^2" }\n'
    )
    assert main(["run", str(tmp_path / "case.toml"), "-q", "-o", str(tmp_path / "toy.h5")]) == 0
    result, system = bb.load(tmp_path / "toy.h5"), bb.read_case(tmp_path / "case.toml").system
    mean_field = bb.solve(system, bb.condensate(system, 10, 1, modes=1), result.times, rtol=1e-11)
    np.testing.assert_allclose(result.observables["square"], bb.expectation(mean_field, lambda x: x**2), 1e-8)
    np.testing.assert_allclose(result.observables["x"], result.observables["square"], 1e-8)
    np.testing.assert_allclose(result.observables["g2"][:, 8:16, 8:16], 0.9, 1e-8)
    assert (tmp_path / "toy.png").exists()
    with pytest.raises(AssertionError):
        result.rdm(2)
