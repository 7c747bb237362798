"""Reading the checkpoint records of release 94c5397, whose classes have since been moved or reshaped.

Each old record is turned into its present form as it is read, so that the work which it holds can be used.
"""

from typing import Any

import numpy as np

from dask_sketchy.engine.archive import Packed, pack, record, unpack
from dask_sketchy.linalg.factors import Basis
from dask_sketchy.operand.moments import Moments
from dask_sketchy.operand.preparation import Preparation
from dask_sketchy.storage.grid import Band

_MOVED = {
    "solvers.auto.preparation.Moments": "operand.moments.Moments",
    "solvers.auto.preparation.Preparation": "operand.preparation.Preparation",
    "solvers.auto.summary.Stripe": "solvers.auto.summary.Leaf",
    "solvers.linear.CoreFold": "solvers.paper.sketches.CoreFold",
    "solvers.linear.Maps": "solvers.paper.sketches.Maps",
    "solvers.linear.Partial": "solvers.paper.sketches.PartialSketches",
    "solvers.linear.SketchFold": "solvers.paper.sketches.SketchFold",
    "solvers.probes.Probe": "operand.probes.Probe",
    "solvers.probes.Probed": "operand.probes.Probed",
    "solvers.sampling.BlockSample": "solvers.paper.samples.BlockSample",
}
_PACKAGE = "dask_sketchy."


def upgraded_sweep(packed: Packed) -> Packed:
    """A sweep's description in its present form. The fold used to hold the preparation and the probe itself."""
    if len(packed.tree) > 5:  # an old tree is the word "tuple" and four parts, so this one is current
        return packed
    reader = _OldRecords(range(0))
    *layout, fold = packed.tree
    if fold[0] == "object" and "MomentsFold" in str(fold):  # the one fold that was not a record
        fold = ["record", f"{_PACKAGE}solvers.moments", "MomentsFold", {}]
    flipped, dtype, tiles, fold = unpack(Packed([*layout, fold], packed.arrays), reader)
    return pack((flipped, dtype, tiles, fold, reader.preparation.fingerprint(), reader.probe))


def upgraded_outcome(packed: Packed, cols: Band) -> Any:
    """A saved outcome in its present form. `cols` is all the column blocks of the matrix that was swept."""
    return unpack(packed, _OldRecords(cols))


class _OldRecords:
    """Builds records for `unpack`. It collects the fields that now belong to the sweep or its outcome, not the fold."""

    def __init__(self, cols: Band) -> None:
        self.cols, self.preparation = cols, Preparation()
        self.probe: Any = None
        self.probed: list[Any] = []

    def __call__(self, module: str, name: str, fields: dict[str, Any]) -> Any:
        self.preparation = fields.pop("preparation", self.preparation)
        self.probe = fields.pop("probe", self.probe)
        match name:
            case "Prepared" | "Probing":
                return fields["fold"] or record(f"{_PACKAGE}solvers.auto.cross", "NoFold", {})
            case "Maps" if "Theta" in fields:
                fields["error"] = fields.pop("Theta")
            case "Partial":
                self.probed = fields.pop("probed")
            case "Stripe":
                F, T = fields.pop("F"), fields.pop("T")
                fields["Q"] = None if F is None else Basis(F, T)
            case "SummaryFold" if "cols" in fields:
                fields["length"] = fields.pop("cols").length
                if fields.pop("iterate"):
                    raise ValueError("Further passes are now made in another way.")
            case "Summary" if "mean" in fields:
                if (mean := fields.pop("mean")) is not None:
                    fields["moments"] = {self.cols: Moments(np.full(len(mean), fields["rows"]), mean)}
            case "Regressed" if "means" in fields:
                means = fields.pop("means").items()
                fields["moments"] = {band: Moments(np.ones(len(mean), int), mean[:, 0]) for band, mean in means}
            case "Outcome" if "probed" not in fields:
                state = fields["state"]
                was_probing = type(state) is tuple and isinstance(state[1], list)
                fields["state"], fields["probed"] = state if was_probing else (state, self.probed)
        path = f"{module}.{name}".removeprefix(_PACKAGE)
        module, _, name = (_PACKAGE + _MOVED[path] if path in _MOVED else f"{module}.{name}").rpartition(".")
        return record(module, name, fields)
