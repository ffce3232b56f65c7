"""Programs written for a release keep working. Each line of names.txt is a name that it exported, with its members."""

import dataclasses
import inspect

import numpy as np
import pytest

import bbgky_jax as bb
from models import DATA, close, first_quantised, mixed_rdm, small_trap

# These raised an error whatever they were given, so no working program calls them.
NEVER_WORKED = {"UrsellClosure": {"propose", "propose_packed", "extend"}}


def members(thing):
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    return {*dir(thing), *(field.name for field in fields)}


@pytest.mark.parametrize("release", ["aafa36e", "3479468", "6422732"])
def test_every_released_name_is_still_there(release):
    for line in (DATA / release / "names.txt").read_text(encoding="utf-8").splitlines():
        name, *released = line.split()
        assert set(released) - members(getattr(bb, name)) == NEVER_WORKED.get(name, set()) & set(released), name


def test_every_released_argument_is_still_there_and_in_its_place():
    for line in (DATA / "6422732/arguments.txt").read_text(encoding="utf-8").splitlines():
        name, *released = line.split()
        parameters = inspect.signature(getattr(bb, name)).parameters
        assert set(released) <= set(parameters), name
        positional = [x for x in released if parameters[x].kind is not inspect.Parameter.KEYWORD_ONLY]
        assert list(parameters)[: len(positional)] == positional, name


def test_former_names_mean_what_they_did():
    rho, system = mixed_rdm(np.random.default_rng(0), 3, 2), small_trap(0.3)
    state = bb.from_rdm(bb.bose_hubbard(3), rho, 5)
    close(state.body, rho.real + rho.imag)
    close(state.pair_tensor.reshape(9, 9), first_quantised(rho, 3, 2))
    assert state.frame is None and (state.layout.modes, state.layout.order) == (3, 2)
    trapped = bb.condensate(system, 5, 2, modes=2)
    close(trapped.basis, np.sqrt(system.grid.weights) * trapped.orbitals.T)
    close(trapped.frame[0] + 1j * trapped.frame[1], trapped.basis)
    assert bb.Contact(0.3).strength(system.grid) == 0.3
