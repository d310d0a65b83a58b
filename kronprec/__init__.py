"""Kronecker-product SVDs and preconditioners for deblurring and other large least-squares problems.

`decompose` writes an operator as a `KroneckerSum`, and `approximate_svd` builds a truncated SVD from that sum.
`TSVDPreconditioner` makes a preconditioner of it, and `preconditioner` chooses one for any operator. Pass it to `pcgls`
or, through `preconditioned_system`, to any least-squares solver. `solve` makes all these choices itself. `deblur` is an
application on them, which restores an image in one call.
"""

from kronprec import _migration, gallery, plots
from kronprec._util.storage import unpickle
from kronprec.imaging.deblur import deblur
from kronprec.imaging.psf.estimate import EstimatedPSF, estimate_psf
from kronprec.imaging.restoration import Restoration
from kronprec.inversion.data_term import DataTerm
from kronprec.inversion.least_squares import pcgls
from kronprec.inversion.parameter_choice.choose import choose_damp, choose_rank
from kronprec.inversion.parameter_choice.curve import DampCurve, damp_curve
from kronprec.inversion.posterior import posterior
from kronprec.inversion.solve import Solution, solve
from kronprec.inversion.stock import preconditioned_system
from kronprec.operators.blur import BlurOperator
from kronprec.operators.kronecker_sum import KroneckerSum
from kronprec.operators.varying import VaryingBlurOperator
from kronprec.preconditioners.base import Preconditioner
from kronprec.preconditioners.edge.preconditioner import EdgePreconditioner
from kronprec.preconditioners.select import preconditioner
from kronprec.preconditioners.square.inverse import ApproximateInverse, approximate_inverse
from kronprec.preconditioners.transforms import CirculantPreconditioner
from kronprec.preconditioners.tsvd import TSVDPreconditioner
from kronprec.solvers.result import ConvergenceWarning, Plan, Result
from kronprec.structure.decompose import decompose
from kronprec.svd.accuracy import AccuracyWarning
from kronprec.svd.approximate import approximate_svd
from kronprec.svd.bounds import ErrorBounds, error_bounds
from kronprec.svd.operators import ApproximateSVD

__version__ = "0.2.0"

__all__ = [
    "AccuracyWarning",
    "ApproximateInverse",
    "ApproximateSVD",
    "BlurOperator",
    "CirculantPreconditioner",
    "ConvergenceWarning",
    "DampCurve",
    "DataTerm",
    "EdgePreconditioner",
    "ErrorBounds",
    "EstimatedPSF",
    "KroneckerSum",
    "Plan",
    "Preconditioner",
    "Restoration",
    "Result",
    "Solution",
    "TSVDPreconditioner",
    "VaryingBlurOperator",
    "approximate_inverse",
    "approximate_svd",
    "choose_damp",
    "choose_rank",
    "damp_curve",
    "deblur",
    "decompose",
    "error_bounds",
    "estimate_psf",
    "gallery",
    "pcgls",
    "plots",
    "posterior",
    "preconditioned_system",
    "preconditioner",
    "solve",
    "unpickle",
]

_migration.install()
