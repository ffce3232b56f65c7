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
    assert compiling.compiler_options(on_cpu=True, hasty=True) == compiling._HASTY
    close(compiling.program(lambda x: 2 * x)(np.ones(2)), 2)
