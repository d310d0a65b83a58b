"""Fast image deblurring with Kronecker-product SVDs and preconditioners."""

from kronprec.blur.operator import BlurOperator
from kronprec.blur.varying import VaryingBlurOperator
from kronprec.kronecker.decompose import decompose
from kronprec.kronecker.sum import KroneckerSum

__version__ = "0.1.0"
