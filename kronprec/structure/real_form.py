"""The variables that a problem is solved in: real ones if it is linear over the reals only, and a covariance's z.

Each entry point converts once, so that the weights, preconditioners, solvers and variances see an ordinary problem.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec.operators.base import Operator, by_parts, reshaped
from kronprec.structure.covariance import Covariance
from kronprec.structure.description import Description
from kronprec.structure.detector import StructureDetector
from kronprec.structure.expression import RealLinear
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Blend, Custom, Differences, Penalty, PenaltyOperator
from kronprec.structure.priors import Prior


def _split(X: NDArray, paired: bool) -> NDArray:
    return np.stack([X.real, X.imag], axis=-1) if paired else X.real


def _joined(X: NDArray, paired: bool) -> NDArray:
    return X[..., 0] + 1j * X[..., 1] if paired else X


class RealForm(Operator):
    """K between real arrays. A side that is `paired` has a last axis for the real and the imaginary part."""

    def __init__(self, K: Operator, paired: tuple[bool, bool]) -> None:
        super().__init__(K.dims + (2,) * paired[0], K.dimsd + (2,) * paired[1], np.finfo(K.dtype).dtype)
        self.K = K
        self.paired = paired

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        given, found = self.paired[::-1] if adjoint else self.paired
        return by_parts(lambda X: _split(self.K.apply(_joined(X, given), adjoint), found), stack)


class ChangeOfVariables:
    """The change of variables to the `N` that is solved, and back. A linear problem with no covariance needs none."""

    def __init__(self, N: Normal, covariance: Covariance | None = None, real: bool = False) -> None:
        """If x is to be `real` although the data is complex, the real and the imaginary rows are split."""
        self.given = N
        self.covariance = covariance
        if covariance:
            K = reshaped(N.K, N.dims, N.dimsd).dot(covariance.root)
            N = Normal.read(K, N.damp, "identity", covariance.root.dims, N.dimsd)
            self.given.data.detector.forget()
        self.N = N
        real_linear = [A for A in (N.K, *_operators(N.penalty)) if isinstance(A, RealLinear)]
        #: Whether the problem is converted to a real one.
        self.converts = bool(real_linear) or real
        #: Whether x becomes pairs of a real and an imaginary part.
        self.complex_x = bool(real_linear) and not any(A.real_input for A in real_linear)
        is_complex = self.complex_x or N.K.dtype.kind == "c"
        has_complex_output = not N.K.real_output if isinstance(N.K, RealLinear) else is_complex
        #: Whether b does.
        self.complex_b = self.converts and has_complex_output
        dims = (*N.dims, 2) if self.complex_x else N.dims
        dimsd = (*N.dimsd, 2) if self.complex_b else N.dimsd
        if self.converts and is_complex:
            detector = StructureDetector(RealForm(N.K, (self.complex_x, self.complex_b)))
            self.N = replace(self.N, data=Description(detector, dims, dimsd, N.data.given))
        if N.penalty.name == "identity" and self.complex_x:
            self.N = replace(self.N, penalty=Differences(dims, 0))
        elif self.converts and (self.complex_x or N.penalty.dtype.kind == "c"):
            L = RealForm(PenaltyOperator(N.penalty), (self.complex_x, True))
            self.N = replace(self.N, penalty=Custom(L, dims))

    def unknowns(self, X: Any) -> Any:
        """Convert a stack like x, or None."""
        return None if X is None else self._converted(X, -0.5)

    def normal_rhs(self, F: NDArray) -> NDArray:
        """Convert a stack of right-hand sides of the normal equations."""
        return self._converted(F, 0.5)

    def _converted(self, X: NDArray, power: float) -> NDArray:
        if self.covariance:
            X = self.covariance.operator(power).apply(X, adjoint=True)
        return _split(X, self.complex_x) if self.converts else X

    def solution(self, X: NDArray) -> NDArray:
        """Invert `unknowns`."""
        X = _joined(X, self.complex_x)
        return self.covariance.root.apply(X) if self.covariance else X

    def pixels(self, X: NDArray) -> NDArray:
        """Invert `unknowns`, but leave complex pixels as pairs."""
        return _split(self.solution(X), True) if self.complex_x else self.solution(X)

    def data(self, B: NDArray) -> NDArray:
        return _split(B, self.complex_b) if self.converts else B

    def weights(self, W: NDArray | None) -> NDArray | None:
        return np.stack([W, W], axis=-1) if self.complex_b and W is not None else W

    def preconditioner(self, P: Operator | None) -> Operator | None:
        if self.covariance and P is not None:
            inverse = self.covariance.operator(-0.5).H
            P = inverse.dot(reshaped(P, P.dims, inverse.dims))
        return RealForm(P, (True, True)) if self.complex_x and P is not None else P

    def prior(self, prior: Prior | None) -> Prior | None:
        return OnPairs(prior) if self.complex_x and prior else prior


def _operators(L: Penalty) -> list[Operator]:
    if isinstance(L, Blend):
        return [A for _, part in L.parts for A in _operators(part)]
    return [L.L] if isinstance(L, Custom) else []


class OnPairs:
    """A prior of complex pixels, for their pairs. The difference within a pair is not penalised."""

    def __init__(self, prior: Prior) -> None:
        self.on_differences = prior.on_differences
        self.pointwise = prior.pointwise
        self.weight = prior.weight
        self._prior = prior
        self._penalised = slice(-1 if prior.on_differences else None)

    def prox(self, v: NDArray, tau: NDArray | float) -> NDArray:
        z = v.copy()
        z[self._penalised] = _split(self._prior.prox(_joined(v[self._penalised], True), tau), True)
        return z

    def value(self, v: NDArray) -> float | None:
        return self._prior.value(_joined(v[self._penalised], True))
