"""Tables as instruments and programs write them, and the slope of a table by its values."""

import jax
import numpy as np
import pytest

import bbgky_jax as bb
from models import close

X = np.linspace(50, 60, 21)
Y = 33 + 2 * (X - 50)


@pytest.fixture
def read(tmp_path):
    def table(text, columns=None):
        (tmp_path / "trace.txt").write_text(text, encoding="utf-8")
        return bb.Table.read(tmp_path / "trace.txt", columns=columns)

    return table


def rows(delimiter):
    return "".join(delimiter.join(f"{v:.3f}" for v in (x, y, 900 - x)) + "\n" for x, y in zip(X, Y))


@pytest.mark.parametrize(
    "header, names",
    [
        ("# B (G)  a (a0)  range (a0)", ("B", "a")),
        ("B [G] a [a0] range [a0]", ("B [G]", "a")),
        ("# magnetic field   scattering length   range", ("magnetic field", "scattering length")),
    ],
)
def test_a_name_with_blanks_keeps_its_column(read, header, names):
    close(read(f"{header}\n{rows('  ')}", names).values, Y)


@pytest.mark.parametrize("header, delimiter", [("# B in G a in a0 range", " "), ("run,B,a,range", ","), ("B,a", ",")])
def test_a_header_that_does_not_fit_its_rows_is_refused(read, header, delimiter):
    with pytest.raises(ValueError, match="header has .* cells and its rows have 3"):
        read(f"{header}\n{rows(delimiter)}", ("B", "a"))


@pytest.mark.parametrize("channels, columns", [(1, None), (2, ("X", "CH2"))])
def test_a_rigol_counts_its_samples(read, channels, columns):
    names = "".join(f"CH{k + 1}," for k in range(channels))
    text = f"X,{names}Start,Increment,\nSequence,{'Volt,' * channels}-2.000000e-03,4.000000e-06,\n"
    table = read(text + "".join(f"{k},{'0.5,' * (channels - 1)}{y:.6e},\n" for k, y in enumerate(Y)), columns)
    close(table.points, -2e-3 + 4e-6 * np.arange(21))
    close(table.values, Y)


@pytest.mark.parametrize("model", ["LECROYHDO6104,12345,Waveform", "LECROYWR8254M,4711,Waveform"])
def test_the_preamble_of_a_lecroy_is_passed_over(read, model):
    text = f"{model}\nSegments,1,SegmentSize,21\nSegment,TrigTime,TimeSinceSegment1\n#1,01-Jan-2020 00:00:00,0\n"
    close(read(text + "Time,Ampl\n" + "".join(f"{x:e},{y:e}\n" for x, y in zip(X, Y)), ("Time", "Ampl")).values, Y)


def test_fortran_drops_the_letter_of_a_long_exponent(read):
    table = read(" -1.0  1.9185557-136\n  0.0  1.0000000E+00\n  1.0 -0.2500000+101\n")
    assert table.values.tolist() == [1.9185557e-136, 1.0, -0.25e101]


@pytest.mark.parametrize("level, shape", [(0.0, np.sin), (3.0, np.square)])
def test_flat_values_have_the_slope_of_a_smooth_change(level, shape):
    knots, t = np.linspace(0, np.pi, 7), np.linspace(0, np.pi, 601)

    def area(size):
        return bb.Table(knots, level + size * shape(knots))(t).mean()

    close(jax.grad(area)(0.0), (area(1e-4) - area(0.0)) / 1e-4, 1e-8)
