"""Opening old pickles. Those of formats 1 and 2 name modules, classes and attributes as they then were.

`pickle.load` looks each class up by its old module and name, and hands its old attributes to ``__setstate__``. So
`install` puts every class back under those names, and gives it a ``__setstate__`` that translates.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse.linalg as spla

from kronprec._migration.retired import ClosedEdges, Slab
from kronprec._util.storage import KINDS, UPGRADES, Stored
from kronprec.preconditioners.edge.unknown import StripEdges
from kronprec.structure.penalty import REGULARIZERS, Differences


class Dropped:
    """Stands for a class of which at most the attributes are needed."""

    order = 0
    extend = fold = None


class DroppedGradient(Dropped):
    order = 1


#: For each old module, the names that it has lost, and what they now are.
_MOVED: dict[str, dict[str, str | type]] = {
    "_operator": {"Foreign": "Wrapped", "Adjoint": "Adjoint", "Precisions": "Precisions", "Weighted": "Weighted"},
    "blur": {},
    "blur.boundary": {"Axis": Dropped, "zero_pad": Dropped},
    "blur.operator": {"BlurOperator": "BlurOperator"},
    "kronecker": {},
    "kronecker.sum": {"KroneckerSum": "KroneckerSum"},
    "restore": {},
    "restore.deblur": {"Restoration": "Restoration"},
    "_regularizer": {"Identity": Dropped, "Gradient": DroppedGradient},
    "blur.varying": {"Patches": Dropped, "VaryingBlurOperator": "VaryingBlurOperator"},
    "preconditioners.closed_edges": {"ClosedEdges": ClosedEdges, "Slab": Slab},
    "preconditioners.edge": {"EdgePreconditioner": "EdgePreconditioner", "NoEdges": Dropped},
    "preconditioners.frame_edges": {"Band": "Band"},
    "preconditioners.open_edges": {"OpenEdges": "StripEdges", "StripEdges": "StripEdges", "Strip": "Strip"},
    "preconditioners.toeplitz": {"ToeplitzInverses": "ToeplitzInverses"},
    "priors": {},
    "priors.solve": {"Solution": "Solution"},
    "solvers.pcgls": {"Result": "Result"},
    "solvers.system": {"Stacked": "Stacked"},
}
#: The attributes that changed by more than the loss of an underscore, for each kind and its heirs. None drops one.
_RENAMED: dict[str, dict[str, str | None]] = {
    "Operator": {"gain": "norm"},
    "Adjoint": {"operator": "original"},
    "Wrapped": {"operator": "wrapped"},
    "Blur": dict.fromkeys(
        [
            "axes",
            "view",
            "box",
            "kernel",
            "grid",
            "origin",
            "extensions",
            "folds",
            "transfer",
            "conjugate_transfer",
            "gain",
            "mean_psf",
            "kernels",
            "blends",
            "patches",
        ]
    ),
    "Custom": {"reader": None, "mean_square": None, "squares": None},
    "Preconditioner": {"L": "penalty", "diagonalized": None, "grid": None},
    "KroneckerPreconditioner": {"V": "bases"},
    "TSVDPreconditioner": {"error": "remainder", "felt": "active"},
    "PencilPreconditioner": {"terms": "term_count"},
    "ColumnPreconditioner": {"terms": "term_count"},
    "Stacked": {"K": "blur", "damp": "factor"},
    "Band": {"root": "factor"},
    "ToeplitzInverses": {"conjugates": None, "factor": None},
}


def install() -> None:
    """Make the old names lead to today's classes."""
    for path, names in _MOVED.items():
        try:
            module = importlib.import_module(f"kronprec.{path}")
        except ModuleNotFoundError:
            module = sys.modules[f"kronprec.{path}"] = ModuleType(f"kronprec.{path}")
        vars(module).update({old: KINDS[new] if isinstance(new, str) else new for old, new in names.items()})
    KINDS["FramePreconditioner"] = KINDS["BorderPreconditioner"]
    UPGRADES[KINDS["Covariance"]] = _upgrade_covariance
    Stored.__setstate__ = _upgrade  # type: ignore[attr-defined]
    KINDS["CirculantPreconditioner"]._inverse = None  # type: ignore[attr-defined]  # noqa: SLF001 (Format 1 asks for it.)
    if restore := vars(spla.LinearOperator).get("__setstate__"):
        # SciPy 1.18 cannot open its own earlier operators, which our pickles hold, as they name no array library.
        spla.LinearOperator.__setstate__ = lambda self, state: restore(self, {"_xp": np.empty(0), "ndim": 2} | state)


def _upgrade(self: Stored, state: dict[str, Any]) -> None:
    kinds = [kind.__name__ for kind in type(self).__mro__]
    renamed = {old: new for kind in reversed(kinds) for old, new in _RENAMED.get(kind, {}).items()}
    names = {old: renamed.get(old.lstrip("_"), old.lstrip("_")) for old in state}
    contents = {new: state[old] for old, new in names.items() if new}
    if "Preconditioner" in kinds:
        _upgrade_preconditioner(kinds[0], contents)
    elif "Stacked" in kinds:
        image = contents.pop("image")
        contents["L"] = Differences(image, contents["L"].order) if isinstance(contents["L"], Dropped) else contents["L"]
    elif "DataTerm" in kinds:  # Its K and b held the weights.
        N = contents["N"]
        contents = {"Op": N.K, "dtype": contents["dtype"], "_shapes": (N.dims, N.dimsd), "_weights": None}
        contents["_b"] = state["_b"].reshape(1, *N.dimsd)
    elif "ToeplitzInverses" in kinds:
        contents = {"dtype": np.complex128, "dense": None} | contents
    self.fill(contents)


def _upgrade_covariance(format: int, contents: dict[str, Any]) -> dict[str, Any]:
    """Before format 5, no factor was equilibrated."""
    return contents if format >= 5 else contents | {"scales": (None,) * len(contents["values"])}


def _upgrade_preconditioner(kind: str, contents: dict[str, Any]) -> None:
    image = contents["dimsd"]
    contents.setdefault("data_dims", image)
    if isinstance(contents["penalty"], Dropped):
        contents["penalty"] = Differences(image, REGULARIZERS.index(contents["regularizer"]))
    if kind == "CosinePreconditioner":
        contents["bases"] = contents["bases"] or []
    elif kind == "PencilPreconditioner":
        contents["bases"] = [contents["bases"].get(axis + 1) for axis in range(len(image))]
    elif isinstance(contents.get("edges"), Dropped):
        P = contents["edges"].P
        contents["edges"] = StripEdges(image, P.dims, P.weights.array, P.weights.array, [], P.single)
