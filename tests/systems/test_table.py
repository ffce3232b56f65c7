"""Measured ramps and potentials: their interpolation, their files and their range."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import bbgky_jax as bb
from bbgky_cli.main import main
from bbgky_jax.systems import columns
from models import close, expects

POINTS, VALUES = [0, 0.5, 1.25, 2], [-1.5, 0.25, 2e-3, 1200]
ROWS = [("0", "-1.5"), ("0.5", "0.25"), ("1.25", "2e-3"), ("2", "1200")]


def text(delimiter=",", decimal=".", above="", end="\n", cell="{}"):
    return above + "".join(delimiter.join(cell.format(x.replace(".", decimal)) for x in row) + end for row in ROWS)


@pytest.fixture
def read(tmp_path):
    def read(content, **how):
        (tmp_path / "ramp.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return bb.Table.read(tmp_path / "ramp.csv", **how)

    return read


def test_the_error_falls_as_the_fourth_power_also_at_peaks():
    x, errors = np.linspace(0, 9, 2001), []
    for count in (41, 81, 161):
        points = np.linspace(0, 9, count)
        errors.append(np.abs(bb.Table(points, np.sin(points))(x) - np.sin(x)).max())
    assert errors[0] < 1e-4 and errors[1] < errors[0] / 12 and errors[2] < errors[1] / 12


def test_it_meets_uneven_points_with_a_continuous_slope():
    rng = np.random.default_rng(0)
    points, values = np.cumsum(rng.uniform(0.1, 1, 12)), rng.normal(size=12)
    table = bb.Table(points, values)
    close(table(points), values)
    slope = jax.jit(jax.vmap(jax.grad(table)))
    close(slope(points[1:-1] - 1e-9), slope(points[1:-1] + 1e-9), 1e-5)
    close(bb.Table([1, 3], [2, 6])(1.5), 3)


@pytest.mark.parametrize(
    "points, values",
    [([0, 1, 100], [0, 1, 1]), ([0, 1, 10, 11], [0, 1, 1, 0]), (range(8), [0, 0, 0, 0, 1, 1, 1, 1])],
)
def test_steps_and_holds_do_not_overshoot(points, values):
    curve = bb.Table(list(points), values)(np.linspace(0, points[-1], 1000))
    assert curve.min() >= 0 and curve.max() <= 1 + 1e-15


def test_gradients_by_the_values_and_the_points():
    points = np.linspace(0, 3, 9)
    both = np.stack([points, np.sin(2 * points)])

    def f(both):
        return (bb.Table(*both)(np.linspace(0.1, 2.9, 7)) ** 2).sum()

    nudges = 1e-6 * np.eye(18).reshape(18, 2, 9)
    close(jax.jit(jax.grad(f))(both).ravel(), [(f(both + d) - f(both - d)) / 2e-6 for d in nudges], 1e-7)


@pytest.mark.parametrize(
    "content",
    [
        text(),
        text(end=",checked\n").replace("0,", "０,", 1),
        text(", ", above="Ramp 3 of 12\n\nt (ms), U\n", end="\r\n"),
        text(";", ",", above="sep=;\nZeit;Wert\n;\n", end=";\r\n;;\r\n"),
        text("\t", ",", above="Größe\tWert\n").encode("utf-16"),
        text(";", ",", above="Größe;Wert\n").encode("cp1252"),
        text(",", ",", cell='"{}"'),
        text("   ", ",", above="2026 ramp\n% t U\n"),
        text(" ", above="# t U\n", end="  # a remark\n").replace("e-3", "D-3").replace("-1", "−1"),
        text(above="Sample Interval,0.5\n", end="\r").encode("utf-8-sig"),
    ],
)
def test_what_spreadsheets_and_instruments_write(read, content):
    table = read(content)
    assert (list(table.points), list(table.values)) == (POINTS, VALUES)


@pytest.mark.parametrize(
    "content, words",
    [
        ("t,U\n0,1\n1,2\n\n1,3\n", "the point 1 in line 5 repeats"),
        ("0,1\n2,2\n1,3\n", "1 in line 3 is out of order"),
        ("t;U\n0;\n1;2\n2;3\n", "line 2 has a gap"),
        ("0 1\n1\n2 3\n", "line 2 has a gap"),
        ("0,1\n#N/A,2\n2,3\n", "line 2 has a gap"),
        ("0,1\n1,2\n2,NaN\n", "line 3 has a gap"),
        ("0,1\n1,2 V\n2,3\n3,4", "'2 V' in line 2 is not a number"),
        ("0,1\n1,2\n2,1e999\n", "line 3 overflows"),
        ("0,1\n1,2,5\n2,3\n", "line 2 holds a third number"),
        ("0 900 mV\n1 1.1 V\n", "line 2 holds a third number, or another unit"),
        ("t,U\nca. 0,1\n1,2\n2,3\n", "'ca. 0' in line 2 is not a number"),
        ("0,5,1,5\n1,5,2,5\n", "4 columns of numbers. Decimal commas"),
        ("0\t900\n1\t1,100\n", "1,100 in line 2 may be"),
        ("0;900\n1;1.100\n", "1.100 in line 2 may be"),
        ("0.5;1\n1,5;2\n", "Use one decimal mark"),
        ("t,U\n0,1\n", "one row"),
        ("", "no rows of two numbers"),
        (b"PK\x03\x04", "a workbook"),
    ],
)
def test_a_fault_is_refused_with_its_line(read, content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


def test_columns_are_chosen_by_header_or_number(read):
    content = "# run, t, U, note\n7,0,1,start\n7,1,3,\n"
    for chosen in (("T", "U"), (1, 2)):
        assert read(content, columns=chosen)(0.5) == 2
    for chosen, words in ((None, "3 columns"), (("t", "V"), "no column 'V'"), ((1, 9), "no column 9")):
        with pytest.raises(ValueError, match=words):
            read(content, columns=chosen)


@pytest.mark.slow
def test_a_million_rows_are_read_and_more_are_refused(read):
    content = "".join(f"{k};{k % 7},5\n" for k in range(columns.MOST_ROWS))
    assert read(content)(999_998) == 6.5
    with pytest.raises(ValueError, match="1,000,001 rows, above the limit"):
        read(content + "1e7;0\n")


def test_bad_arrays_are_refused():
    for points, values, words in (([0, 0], [1, 2], "index 1 repeats"), ([0, 1], [1], "shapes"), ([0], [1], "from 2")):
        with pytest.raises(ValueError, match=words):
            bb.Table(points, values)


def ramped(u):
    return bb.bose_hubbard(3, J=np.exp(0.3j), U=u, periodic=True)


def start():
    return bb.condensate(ramped(0), 20, 2, orbital=[2, 1, 0])


def test_a_run_follows_the_table_and_does_not_leave_it():
    points = np.linspace(0, 2, 41)
    table = bb.Table(points, 0.02 * np.sin(points))
    system = pickle.loads(pickle.dumps(ramped(table)))
    formula = bb.solve(ramped(lambda t: 0.02 * jnp.sin(t)), start(), [0, 2])
    close(bb.solve(system, start(), [0, 2]).rdm(2), formula.rdm(2), 1e-7)
    with pytest.raises(ValueError, match="no value at t = 2.001, as it leaves the range of a table from 0 to 2"):
        bb.solve(system, start(), [0, 2.001])
    with pytest.raises(ValueError, match="-8 is outside the range of a table from 0 to 2"):
        bb.GridSystem(bb.FourierGrid(8, -8, 8), lambda x, t: table(x), bb.Contact(0))


@pytest.mark.slow
def test_under_jit_a_run_stops_at_the_end_of_its_table():
    table = bb.Table([0, 2], [0, 0.02])
    stopped = jax.jit(lambda end: bb.solve(ramped(table), start(), jnp.linspace(0, end, 3)))(3.0)
    assert stopped.t_end == 1.5 and "near t = 2" in stopped.message and "range of a table" in stopped.message


@pytest.mark.slow
def test_a_fit_recovers_a_ramp():
    points, times = np.linspace(0, 3, 5), np.linspace(0, 3, 13)
    true = np.array([0.01, 0.03, 0.06, 0.05, 0.02])

    def densities(values):
        return bb.solve(ramped(bb.Table(points, values)), start(), times).density()

    data = densities(true)
    loss = jax.jit(jax.value_and_grad(lambda x: ((densities(x / 100) - data) ** 2).sum()))
    fit = scipy.optimize.minimize(loss, np.zeros(5), jac=True, method="BFGS", tol=1e-12)
    close(fit.x / 100, true, 1e-6)


CASE = """
[tables]
ramp = "ramp.csv"
Well = { file = "well.txt", columns = ["x", "V"] }
[parameters]
first = "ramp(0)"
[system]
kind = "grid"
grid = { kind = "fourier", points = 32, low = -6, high = 6 }
potential = "well(x)"
g = "first + max(ramp(t), 0)"
[state]
particles = 50
[solve]
order = "bogoliubov"
t_end = 1
save_every = 0.5
"""


@pytest.fixture
def case(tmp_path):
    x = np.linspace(-6, 6, 20)
    np.savetxt(tmp_path / "well.txt", np.stack([x, 0 * x, x**2 / 2], 1), header="x error V")
    (tmp_path / "ramp.csv").write_text("t;g\n0;0,01\n2;0,03\n")
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


def test_formulas_call_tables(case):
    system = bb.read_case(case).system
    close(system.potential, system.grid.x**2 / 2)
    close(system.strength(1.0), 0.03)
    for old, new, words in (
        ("ramp(0)", "ramp(3)", "3 is outside"),
        ("ramp(t)", "ramp", "Call it"),
        ("Well", "sin", "Rename"),
    ):
        case.write_text(CASE.replace(old, new))
        with pytest.raises(ValueError, match=words):
            bb.read_case(case)


@pytest.mark.slow
@expects("condensate")
def test_a_result_resumes_without_its_tables(case, capsys):
    path, read = case.with_suffix(".h5"), bb.read_case(case)
    whole = bb.solve(read.system, read.state, np.linspace(0, 2, 5))
    assert main(["run", str(case), "-o", str(path)]) == 0
    for name in ("ramp.csv", "well.txt"):
        (case.parent / name).unlink()
    assert main(["resume", str(path), "--t-end", "3"]) == 2 and "a table from 0 to 2" in capsys.readouterr().err
    assert main(["resume", str(path), "--t-end", "2"]) == 0
    close(bb.load(path).density(), whole.density(), 1e-7)
