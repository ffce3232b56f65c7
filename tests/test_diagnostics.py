"""Warnings follow from numbers, and no word of a result is lost."""

import jax
import numpy as np
import pytest

import bbgky_jax as bb
from bbgky_jax.base import Cause, Diagnostic
from bbgky_jax.diagnostics.record import Record
from bbgky_jax.diagnostics.table import diagnose
from bbgky_jax.methods.hierarchy.checks import HIERARCHY_CHECKS
from bbgky_jax.storage import journal
from models import expects

TIMES = np.linspace(0, 3, 4)


def dimer(U, **options):
    system = bb.bose_hubbard(2, U=U)
    return bb.solve(system, bb.condensate(system, 20, 2, orbital=[1, 1]), TIMES, **options)


@expects("condensate", "negative", "variance")
def test_results_with_different_warnings_stack_and_keep_them():
    results = [dimer(0.001), dimer(-1.0)]
    assert not results[0].warnings and results[1].warnings
    stacked = jax.tree.map(lambda *x: np.stack(x), *results)
    assert all(leaf.dtype.kind in "bif" for leaf in jax.tree.leaves(stacked))
    for k, result in enumerate(results):
        assert jax.tree.map(lambda x, k=k: x[k], stacked).warnings == result.warnings


def test_no_label_is_too_long_for_a_file(tmp_path):
    labels = {f"name {k}": "ρ" * 50 for k in range(300)}
    dimer(0.001, labels=labels).save(tmp_path / "run.h5")
    assert bb.load(tmp_path / "run.h5").labels == labels


def test_a_file_makes_room_for_long_warnings(tmp_path):
    result = dimer(0.001)
    result.save(tmp_path / "run.h5")
    long = Diagnostic(Cause.STATE, "Distrust this. " * 1000)
    journal.note(tmp_path / "run.h5", result.notes._replace(after=(long,)))
    stored = bb.load(tmp_path / "run.h5")
    assert stored.warnings == [long.text]
    np.testing.assert_array_equal(stored.rdm(2), result.rdm(2))


def test_a_copy_of_a_state_remembers_its_closure():
    copy = jax.tree.map(np.array, dimer(0.001, closure=bb.ClusterClosure()).state)
    with pytest.warns(bb.AccuracyWarning, match="comes from ClusterClosure"):
        bb.solve(bb.bose_hubbard(2, U=0.001), copy, TIMES)


@pytest.mark.parametrize(
    "onsets, told",
    [
        ({"edge": 2}, ["edge"]),
        ({"edge": 1, "negative": 2}, ["negative", "edge"]),
        ({"edge": 2, "negative": 1}, ["negative"]),
        ({"edge": 0, "negative": 0}, ["negative", "edge"]),
        ({"drift": 2, "negative": 2, "edge": 3}, ["drift"]),
        ({"drift": 3, "negative": 2}, ["negative"]),
        ({"drift": 2, "rounding": 2}, ["rounding"]),
        ({"drift": 1, "rounding": 2}, ["drift"]),
    ],
)
def test_a_warning_explains_what_follows_from_it(onsets, told):
    def since(cause):
        return 1.0 * (np.arange(4) >= onsets.get(cause, 4))

    numbers = {
        "edges": np.stack([since("edge"), np.zeros(4)], 1),
        "lowest_populations": -since("negative")[:, None],
        "correction_size": np.zeros(4),
        "energy": since("drift"),
        "allowed_drift": np.asarray(0.1),
        "norm": since("rounding"),
    }
    representation = bb.condensate(bb.bose_hubbard(2), 20, 2).representation
    assert [x.cause for x in diagnose(Record(TIMES, numbers, representation), HIERARCHY_CHECKS)] == told
