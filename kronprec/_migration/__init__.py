"""Opening the pickles of earlier releases.

Formats 3 and 4 call `unpickle` with the name of a class and its attributes. Formats 1 and 2 name the class by its
module, and hand the attributes to ``__setstate__``; so does format 3 for a `DataTerm`. `install` makes both ways lead
to the `CONVERTERS`.
"""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse.linalg as spla

from kronprec._migration import objects, preconditioners
from kronprec._migration.record import Attributes, Converter, Record, record
from kronprec._migration.retired import StoredEdgePreconditioner
from kronprec._util.storage import EARLIER_FORMATS, Stored, unpickle
from kronprec.operators.base import Operator
from kronprec.preconditioners.transforms import CirculantPreconditioner

#: What makes today's object from each kind of old one. Any other kind stays a `Record`, for its owner to read.
CONVERTERS: dict[str, Converter] = objects.CONVERTERS | preconditioners.CONVERTERS
#: The names that old pickles look up in each module. A package comes before its modules.
_MODULES = {
    "_operator": "Adjoint Foreign Precisions Weighted",
    "_regularizer": "Gradient Identity",
    "blur": "",
    "blur.boundary": "Axis zero_pad",
    "blur.operator": "BlurOperator",
    "blur.varying": "Patches VaryingBlurOperator",
    "gallery.problems": "Problem",
    "inversion.data_term": "DataTerm",
    "kronecker": "",
    "kronecker.sum": "KroneckerSum",
    "preconditioners.banded": "BandedPreconditioner",
    "preconditioners.base": "IdentityPreconditioner Inverse",
    "preconditioners.circulant": "CirculantPreconditioner",
    "preconditioners.closed_edges": "ClosedEdges Slab",
    "preconditioners.columns": "ColumnPreconditioner",
    "preconditioners.cosine": "CosinePreconditioner",
    "preconditioners.edge": "EdgePreconditioner NoEdges",
    "preconditioners.frame_edges": "Band",
    "preconditioners.open_edges": "OpenEdges Strip StripEdges",
    "preconditioners.pencil": "PencilPreconditioner",
    "preconditioners.toeplitz": "ToeplitzInverses",
    "preconditioners.tsvd": "TSVDPreconditioner",
    "priors": "",
    "priors.solve": "Solution",
    "restore": "",
    "restore.deblur": "Restoration",
    "solvers.pcgls": "Result",
    "solvers.problem": "Setups",
    "solvers.system": "Stacked",
    "structure.description": "Description",
    "structure.form": "Form",
    "structure.normal": "Normal",
    "structure.penalty": "Blend Custom Differences PenaltyOperator",
    "structure.probes": "ImageProbe Probe",
    "structure.reader": "Part Reader",
    "structure.selection": "Selection",
    "svd.bounds": "ErrorBounds",
    "svd.operators": "ApproximateSVD LowRank SingularVectors",
}


def install() -> None:
    """Make the old names lead to the converters."""
    EARLIER_FORMATS.update(dict.fromkeys([3, 4], _converted))
    Stored.__setstate__ = _convert_in_place  # type: ignore[attr-defined]
    for path, names in _MODULES.items():
        try:
            module = importlib.import_module(f"kronprec.{path}")
        except ModuleNotFoundError:
            module = ModuleType(f"kronprec.{path}")
            sys.modules[module.__name__] = module
        for name in names.split():
            converts = {"__setstate__": _convert_in_place} if name in CONVERTERS else {}
            vars(module).setdefault(name, type(name, (Record,), converts))
    CirculantPreconditioner._inverse = None  # noqa: SLF001 (Format 1 asks for it.)

    # Formats 1 to 3 hold SciPy's own wrapper round a matrix, which SciPy 1.18 cannot open as it names no array library.
    # `pickle` restores it with no call to us, so there is no other place to mend that.
    restore = vars(spla.LinearOperator).get("__setstate__")
    if restore:
        spla.LinearOperator.__setstate__ = lambda self, state: restore(self, {"_xp": np.empty(0), "ndim": 2} | state)


def _converted(kind: str | type, attributes: dict[str, Any]) -> Any:
    """Return today's object for an old one. The `kind` of a user's subclass is that class."""
    if isinstance(kind, type):
        made: Any = object.__new__(kind)
        _convert_in_place(made, attributes)
        return made
    if kind not in CONVERTERS:
        return record(kind, attributes)
    old = Attributes(attributes)
    made = CONVERTERS[kind](old)
    if isinstance(made, Operator):
        old.drop("dims", "dimsd", "dtype")
        for name in ("name", "clinear", "forceflat"):
            setattr(made, name, old.get(name, default=getattr(made, name)))
    vars(made).update(old.unread())
    return made


def _convert_in_place(self: Any, attributes: dict[str, Any]) -> None:
    ours = next(
        cls for cls in type(self).__mro__ if cls.__name__ in CONVERTERS and cls.__module__.startswith("kronprec")
    )
    made = _converted(ours.__name__, attributes)
    if ours is type(self):
        object.__setattr__(self, "__class__", type(made))
    vars(self).update(vars(made))
    if isinstance(made, StoredEdgePreconditioner) and not isinstance(self, StoredEdgePreconditioner):
        vars(self)["__reduce_ex__"] = partial(_in_old_format, self, attributes)


def _in_old_format(self: Stored, attributes: dict[str, Any], protocol: int) -> tuple[object, ...]:
    """Store a user's subclass of an old edge preconditioner as it was, since it has no PSF to be built from."""
    added = self.other_attributes()
    del added["record"], added["__reduce_ex__"]
    return unpickle, (3, type(self), attributes | added)
