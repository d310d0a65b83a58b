"""Fast image deblurring with Kronecker-product SVDs and preconditioners.

`deblur` restores an image in one call. `solve` does the same for any operator. For more control, take a
`preconditioner`, and solve with `pcgls` or, through `preconditioned_system`, with any least-squares solver.
"""

from kronprec import gallery, plots
from kronprec.blur.operator import BlurOperator
from kronprec.blur.varying import VaryingBlurOperator
from kronprec.kronecker.sum import KroneckerSum
from kronprec.preconditioners.choice import preconditioner
from kronprec.preconditioners.circulant import CirculantPreconditioner
from kronprec.preconditioners.edge import EdgePreconditioner
from kronprec.preconditioners.tsvd import TSVDPreconditioner
from kronprec.priors.solve import solve
from kronprec.restore.deblur import deblur
from kronprec.solvers.parameters import choose_damp, choose_rank
from kronprec.solvers.pcgls import ConvergenceWarning, pcgls
from kronprec.solvers.system import preconditioned_system
from kronprec.structure.decompose import decompose
from kronprec.svd.approximate import approximate_svd
from kronprec.svd.bounds import error_bounds

__version__ = "0.1.0"

__all__ = [
    "BlurOperator",
    "CirculantPreconditioner",
    "ConvergenceWarning",
    "EdgePreconditioner",
    "KroneckerSum",
    "TSVDPreconditioner",
    "VaryingBlurOperator",
    "approximate_svd",
    "choose_damp",
    "choose_rank",
    "deblur",
    "decompose",
    "error_bounds",
    "gallery",
    "pcgls",
    "plots",
    "preconditioned_system",
    "preconditioner",
    "solve",
]
