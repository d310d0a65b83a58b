"""Today's operators, penalties and results from the attributes of old ones."""

import math
from typing import Any

from kronprec._migration.record import Attributes, Converter, kind_of
from kronprec._migration.retired import UnscaledInverse
from kronprec._util.checks import Shape
from kronprec._util.storage import unpickle
from kronprec.structure.penalty import REGULARIZERS, Penalty

#: What the blurs of formats 1 and 2 stored although it follows from the PSF.
_OF_A_BLUR = (
    "axes view box kernel grid origin extensions folds transfer conjugate_transfer gain norm mean_psf kernels blends "
    "patches"
)


def made(kind: str, *data: object) -> Any:
    """Return the object that format 5 stores as this kind and data."""
    return unpickle(5, kind, data)


def penalty(old: Any, dims: Shape) -> Penalty:
    """Return a penalty. Those of format 1 did not know their image."""
    name = kind_of(old).lower()
    return made("differences", dims, REGULARIZERS.index(name)) if name else old


def _drop_derived(blur: Attributes) -> None:
    """Only formats 1 and 2 stored ``_box``. In the later ones, a ``gain`` or an ``origin`` is the user's."""
    if "_box" in blur:
        blur.drop(*_OF_A_BLUR.split())


def _blur(old: Attributes) -> object:
    _drop_derived(old)
    return made("BlurOperator", old.psf, old.dimsd, old.boundary, old.center)


def _varying_blur(old: Attributes) -> object:
    _drop_derived(old)
    return made("VaryingBlurOperator", old.psfs, old.dimsd, old.positions, old.boundary, old.center)


def _kronecker_sum(old: Attributes) -> object:
    old.drop("acting", "gain", "norm")
    orthogonal = old.get("orthogonal", default=False)
    return made("KroneckerSum", old.factors, old.get("weights"), old.error, old.get("source"), orthogonal)


def _wrapped(old: Attributes) -> object:
    old.drop("gain", "norm")
    return made("user's operator", old.get("wrapped", "operator"), old.dims, old.dimsd)


def _real_linear(old: Attributes) -> object:
    inner = made("user's operator", old.inner, old.dims, old.dimsd)
    return made("real-linear operator", inner, old.real_input, old.real_output)


def _weighted(old: Attributes) -> object:
    old.drop("single", "gain", "norm")
    return made("weighted operator", old.K, old.roots)


def _custom(old: Attributes) -> object:
    old.drop("rows", "dtype", "reader", "description", "mean_square", "squares", "multiple")
    return made("user's penalty", old.L, old.dims)


def _system(old: Attributes) -> object:
    L = penalty(old.L, old.get("image"))
    return made("preconditioned system", old.get("blur", "K"), old.get("factor", "damp"), L, old.P)


def _approximate_inverse(old: Attributes) -> object:
    """Equilibration, which format 4 lacked, changes the products of an inverse that is not exact."""
    inverse = made("ApproximateInverse", old.dims, old.dtype, *old.recipe)
    if inverse.exact or inverse.row_scales is None:
        return inverse
    return UnscaledInverse(old.dims, old.dtype, *old.recipe)


def _result(old: Attributes, kind: str = "Result", *rest: object) -> object:
    """Before format 4 it had no error and no plan."""
    reason = old.get("reason", default="rtol" if old.converged else "maxiter")
    histories = old.residual_norms, old.normal_residuals
    return made(kind, old.x, old.iterations, old.converged, reason, old.get("error"), old.get("plan"), histories, *rest)


def _restoration(old: Attributes) -> object:
    damps = old.get("damps", default=())
    notes = old.get("notes", default=())
    return made("Restoration", old.image, old.damp, old.result, damps, notes, old.preconditioner, old.get("scatter"))


def _posterior(old: Attributes) -> object:
    covariance = old.get("covariance")
    return made("posterior", old.K, old.damp, old.regularizer, old.shapes, old.weights, covariance, old.dtype)


def _covariance(old: Attributes) -> object:
    """No factor was equilibrated."""
    return made("covariance", old.dims, old.vectors, old.values, (None,) * len(old.values))


def _data_term(old: Attributes) -> object:
    N = old.get("N")
    if N is None:
        return made("DataTerm", old.Op, old.shapes, old.weights, old.b, old.dtype)
    # In format 3 its K and its b held the weights.
    old.drop("setups", "last", "dims", "dimsd")
    data = vars(vars(N)["data"])
    shapes = data["dims"], data["dimsd"]
    return made("DataTerm", vars(data["reader"])["A"], shapes, None, old.b.reshape(1, *data["dimsd"]), old.dtype)


def _plain(kind: str, names: str) -> Converter:
    """Return the converter of a kind that stores these attributes as they were."""
    return lambda old: made(kind, *(getattr(old, name) for name in names.split()))


CONVERTERS: dict[str, Converter] = {
    "Adjoint": lambda old: made("adjoint", old.get("original", "operator")),
    "ApproximateInverse": _approximate_inverse,
    "ApproximateSVD": lambda old: made(
        "ApproximateSVD", old.U, old.s, old.V, old.origin, old.get("error", default=math.inf)
    ),
    "Blend": _plain("stacked penalties", "parts"),
    "BlurOperator": _blur,
    "ChannelNoise": _plain("noise of a channel", "K damp regularizer weights margin radii levels"),
    "Covariance": _covariance,
    "Custom": _custom,
    "DampCurve": _plain("DampCurve", "damps residual_norms penalty_norms freedom gcv spectrum peak count plain"),
    "DataTerm": _data_term,
    "DenseVectors": _plain("dense vectors", "rows dimsd dtype"),
    "Differences": _plain("differences", "dims order"),
    "ErrorBounds": _plain("ErrorBounds", "signal noise pseudoinverse solution residuals"),
    "EstimatedPSF": _plain("EstimatedPSF", "psf parameters notes model"),
    "Foreign": _wrapped,
    "Inverse": _plain("M of a preconditioner", "P"),
    "KroneckerSum": _kronecker_sum,
    "LowRank": _plain("low rank", "U s V"),
    "PenaltyOperator": _plain("penalty as an operator", "penalty"),
    "Plan": _plain("Plan", "method why memory preconditioner"),
    "Posterior": _posterior,
    "Problem": _plain("Problem", "K b x_true noise_norm"),
    "RealLinear": _real_linear,
    "Restoration": _restoration,
    "Result": _result,
    "Scatter": _plain("noise of a capture", "channels channel_axis dtype measured"),
    "SingularVectors": _plain("vectors in a Kronecker basis", "bases indices mixing dtype"),
    "Solution": lambda old: _result(old, "Solution", old.damp),
    "Spectrum": _plain("spectrum", "values energies counts norm_squared least"),
    "Stacked": _system,
    "VaryingBlurOperator": _varying_blur,
    "Weighted": _weighted,
    "Wrapped": _wrapped,
}
