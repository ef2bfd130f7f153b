"""Bring the entries of a controller file up to the present format, one version at a time."""

import json

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.verification.report import Criterion, Report, Result


def from_version_1(entries: dict[str, Array]) -> dict[str, Array]:
    """Its bases were all orthonormal and about zero, and its solver's state had other fields."""
    if str(entries["method"]) != "QuadraticShepard":
        return entries
    report, (size, unknowns) = json.loads(str(entries["report"])), entries["basis_vectors"].shape
    tolerance = report["state"]["basis_tolerance"] ** 2  # it was of norms, and is now of their squares
    report["state"] = {"basis_tolerance": tolerance, "rounds": report["state"]["rounds"]}
    return entries | {
        "report": np.array(json.dumps(report)),
        "basis_kind": np.array("whole" if size == unknowns else "Galerkin"),
        "basis_origin": np.zeros(unknowns),
        "basis_weights": np.ones(size),
    }


def from_version_2(entries: dict[str, Array]) -> dict[str, Array]:
    """It held no criteria, only a sentence on what fell short."""
    record = json.loads(str(entries["report"]))
    shortfall = str(record["statistics"]["shortfall"])
    result = Result.FAILED if shortfall else Result.PASSED
    criterion = Criterion("checks of an earlier release", result, reason=shortfall and f"{shortfall}.")
    runs = "For a verdict by the present criteria, call refine with one of its starts."
    record["verdict"] = Report((criterion,), runs).as_json()
    return entries | {"report": np.array(json.dumps(record))}


def migrated(entries: dict[str, Array]) -> dict[str, Array]:
    """The entries of a file or of a pickle, in the present format. They keep their number of the version."""
    for migrate in MIGRATIONS[int(entries["format_version"]) - 1 :]:
        entries = migrate(entries)
    return entries


def with_states_reordered(entries: dict[str, Array], places: Array, signs: Array) -> dict[str, Array]:
    """Entry i of each state moves to places[i], times its sign.

    In version 1, their order followed the ranks.
    """
    names = {"starts", "basis_vectors", "basis_duals", "basis_origin", "y", "origins"} & set(entries)
    return entries | {
        name: np.ascontiguousarray((entries[name] * signs)[..., np.argsort(places)]) for name in names
    }


#: Entry i takes version i + 1 to the next.
MIGRATIONS = [from_version_1, from_version_2]
