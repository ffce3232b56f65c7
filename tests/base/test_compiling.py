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


def test_an_option_that_xla_does_not_know_is_dropped(monkeypatch):
    monkeypatch.setattr(compiling, "_OPTIONS", {"xla_no_such_option": False})
    monkeypatch.setattr(compiling, "compiler_options", compiling.compiler_options.__wrapped__)
    close(compiling.program(lambda x: 2 * x)(np.ones(2)), 2)


def test_chores_are_done_while_a_program_compiles_once(monkeypatch, caplog):
    threads = []
    monkeypatch.setattr(compiling, "_chores", [lambda: threads.append(threading.current_thread())])
    with jax.log_compiles():
        assert compiling.program(lambda x: (x @ x).sum())(np.eye(3)) == 3
    assert threads == [threading.current_thread()]
    assert sum("Finished XLA compilation of jit(<lambda>)" in text for text in caplog.messages) == 1
