"""Case files and formulas as people type them."""

import math

import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_jax.cases.case import Case, example_text
from bbgky_jax.cases.formula import parse_formula
from bbgky_jax.cases.tables import Sources
from models import close

CLEAN = "# Krönke's trap, in µm\n" + example_text("breathing").replace("256", "16")


@pytest.mark.parametrize(
    "data",
    [
        *(
            CLEAN.encode(codec)
            for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850")
        ),
        *(
            CLEAN.replace(old, new).encode()
            for old, new in [
                ("\n", "\r\n"),
                ("\n", "\r"),
                (" = ", "\xa0=\t"),
                ("particles = 10", "Particles = 1e1"),
                ("particles = 10", "particles = 10.0"),
                ("particles = 10", 'particles = "10"'),
                ("particles = 10", "particles = 10."),
                ("x^2 / 2", "0.5d0*X**2"),
                ('"x^2 / 2"', "“x² − x²/2”"),
                ("g = 0.2", "g = 2.D-1"),
                ("g = 0.2", "g = .2"),
                ("save_every", "save-every"),
            ]
        ),
        CLEAN.upper().encode(),
    ],
    ids=lambda data: "",
)
def test_spellings_of_one_case(tmp_path, data):
    (tmp_path / "case.toml").write_bytes(data)
    case = bb.read_case(tmp_path / "case.toml")
    close(case.system.potential, bb.HarmonicGrid(16).x ** 2 / 2)
    assert (case.system.strength, case.state.particles, case.state.order, case.state.modes) == (0.2, 10, 4, 4)
    close(case.times, np.linspace(0, 10, 201))


def value(text, x=0.7):
    return parse_formula("key", text, ("x",), {"n": 10.0})(x)


@pytest.mark.parametrize(
    "text, expected",
    [
        ("-x^2", -0.49),
        ("2^3^2", 512),
        ("2*x^2+1", 1.98),
        ("1/2", 0.5),
        ("2^-1", 0.5),
        ("1e-1*N", 1),
        ("(x<1)-(x>1)", 1),
    ],
)
def test_precedence(text, expected):
    assert value(text) == pytest.approx(expected)


def random_formula(rng, depth):
    """A text, and its value at x = 0.7."""
    if depth == 0:
        number = round(rng.uniform(0.1, 3), 3)
        return [("x", 0.7), ("PI", math.pi), (str(number), number), (f"{number}d-1", number / 10)][rng.integers(4)]
    (a, u), (b, v) = random_formula(rng, depth - 1), random_formula(rng, rng.integers(depth))
    return [
        (f"({a} + {b})", u + v),
        (f"({a}-{b})", u - v),
        (f"({a}*{b})", u * v),
        (f"({a} / (1 + ({b})^2))", u / (1 + v**2)),
        (f"(abs({a}) + 1)^tanh({b})", (abs(u) + 1) ** math.tanh(v)),
        (f"Sin({a})", math.sin(u)),
        (f"max({a}, -{b})", max(u, -v)),
    ][rng.integers(7)]


def test_random_formulas_have_their_value():
    rng = np.random.default_rng(0)
    for _ in range(500):
        text, expected = random_formula(rng, 4)
        assert value(text) == pytest.approx(expected, rel=1e-10, abs=1e-12), text


def test_random_text_is_a_number_or_a_clear_error():
    rng, outcomes = np.random.default_rng(1), set()
    words = [
        *"x()()+-*/^%,.<>=[]'#\\ 19\0é",
        "**",
        "sin(",
        "lambda",
        "if",
        "__class__",
        "1e999",
        "9" * 400,
        "1j",
        "True",
    ]
    for _ in range(5000):
        try:
            outcomes.add(np.asarray(value("".join(rng.choice(words, rng.integers(1, 7))))).dtype.kind)
        except ValueError as error:
            assert str(error).startswith("key = ")
            outcomes.add("refused")
    assert outcomes == {"f", "c", "refused"}


@pytest.mark.parametrize(
    "text",
    ["9**9**9**9", "1/9^9^9", "-" * 150 + "x", "(" * 900 + "x" + ")" * 900, "x+" * 1500 + "x", "x.real", "2x", "x # 2"],
    ids=lambda text: text[:10],
)
def test_refused_formulas(text):
    with pytest.raises(ValueError, match="not a valid formula"):
        value(text)


def test_a_wrong_value_anywhere_gives_a_message(tmp_path):
    """The command line turns these three kinds of error into a message. Any other would be a traceback."""
    wrong = [
        "-1",
        "0",
        "1e400",
        "nan",
        "true",
        '"x"',
        '"t"',
        '"1j"',
        '""',
        "[]",
        "[[1], 2]",
        '["t", "x"]',
        "{a = 1}",
        "1979-05-27",
    ]
    refused = 0
    for name in ("dimer", "driven-lattice", "trap-2d", "thermal"):
        lines = example_text(name).replace("32", "6").splitlines()
        for index, line in enumerate(lines):
            for text in wrong if line[:1].isalpha() and not line.endswith("[") else ():
                changed = [*lines[:index], f"{line.split('=')[0]}= {text}", *lines[index + 1 :]]
                try:
                    Case("\n".join(changed), Sources(tmp_path)).state  # noqa: B018
                except (ValueError, TypeError, OSError):
                    refused += 1
    assert refused > 400
