"""Every public name says what it takes and gives, and its example runs."""

import doctest
import inspect
import re

import jax.numpy as jnp
import numpy as np
import pytest

import bbgky_jax as bb

PUBLIC = {name: getattr(bb, name) for name in bb.__all__ if callable(getattr(bb, name))}
PUBLIC |= {f"fock.{name}": getattr(bb.fock, name) for name in bb.fock.__all__}
FUNCTIONS = [name for name, value in PUBLIC.items() if not inspect.isclass(value)]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_each_argument_and_its_value(name):
    text = inspect.getdoc(PUBLIC[name])
    described = {word for line in re.findall(r"^    \*?([\w, ]+):", text, re.MULTILINE) for word in line.split(", ")}
    assert described >= set(inspect.signature(PUBLIC[name]).parameters)
    assert ("Returns:" in text) == (name != "animate")


@pytest.mark.slow
@pytest.mark.tiny
@pytest.mark.xdist_group("docstrings")  # The examples share their compiled programs.
@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - {"Training"}))  # That of train_closure serves for it.
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"bb": bb, "np": np, "jnp": jnp}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, None)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert tried and not failed
