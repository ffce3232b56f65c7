import threading

import jax
import numpy as np

import bbgky_jax as bb
from bbgky_jax.base import compiling
from models import close


def test_programs_run_inside_transformations_that_their_arguments_do_not_show():
    def total(a):
        return bb.map_devices(lambda x: a * x, np.arange(3.0)).sum()

    close(jax.grad(total)(2.0), 3)
    close(jax.vmap(total)(np.array([1.0, 2.0])), [3, 6])
    close(jax.jit(lambda a: a * total(1.0))(2.0), 6)


def test_an_option_that_xla_does_not_know_is_dropped_alone(monkeypatch):
    monkeypatch.setattr(compiling, "_OPTIONS", {"xla_no_such_option": False})
    assert compiling.compiler_options(hasty=True) == compiling._HASTY
    close(compiling.program(lambda x: 2 * x)(np.ones(2)), 2)


def test_chores_are_done_while_the_compiler_works(monkeypatch):
    done, waits = threading.Event(), []
    monkeypatch.setattr(compiling, "_chores", [done.set])
    compiling._beside_chores(lambda: waits.append(done.wait(60)))
    assert waits == [True]


def test_a_program_that_was_compiled_beside_chores_is_not_compiled_again(monkeypatch, caplog):
    def square(x):
        return x @ x

    monkeypatch.setattr(compiling, "_chores", [lambda: None])
    with jax.log_compiles():  # In this thread only.
        close(compiling.program(square)(2 * np.eye(3)), 4 * np.eye(3))
    assert "MLIR module conversion jit(square)" in caplog.text and "XLA compilation of jit(square)" not in caplog.text
