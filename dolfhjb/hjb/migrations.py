"""Bring the entries of a controller file up to the present format, one version at a time."""

import json
from typing import Any

import numpy as np

from dolfhjb._support.arguments import Array
from dolfhjb.verification.report import Criterion, Report, Result


def from_version_1(entries: dict[str, Array]) -> dict[str, Array]:
    """Its bases were all orthonormal and about zero, and its solver's state had other fields."""
    if str(entries["method"]) != "QuadraticShepard":
        return entries
    report = json.loads(str(entries["report"]))
    size, unknowns = entries["basis_vectors"].shape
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


def with_states_relabelled(entries: dict[str, Array], to_old: Any, to_new: Any) -> dict[str, Array]:
    """For states that followed the ranks: in version 1 by their order, in version 2 by the dofs of faces.

    The sparse matrices take a present state to one of the file, and back.
    """
    states = {"starts", "basis_vectors", "basis_origin", "y", "origins"} & set(entries)
    changed = {name: (to_new @ entries[name].T).T for name in states}
    if "basis_duals" in entries:
        changed["basis_duals"] = entries["basis_duals"] @ to_old
    return entries | {name: np.ascontiguousarray(part) for name, part in changed.items()}


#: Entry i takes version i + 1 to the next.
MIGRATIONS = [from_version_1, from_version_2]
