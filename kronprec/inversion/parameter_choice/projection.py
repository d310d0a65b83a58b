"""The spectrum of the problem itself, by projection on one small basis that serves every damp.

The basis is the solutions at a few damps, which span a rational Krylov space. Projected on it, the problem has a
generalised SVD of a few components, and its curves interpolate the true ones at each of those damps. The traces come
from random probes, which are solved for likewise.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kronprec._util.memory import check_room, fits
from kronprec._util.random import generator
from kronprec._util.threads import inners, norm
from kronprec.inversion.engine import Engine
from kronprec.inversion.parameter_choice.spectrum import ROUNDING_SHARE, USUAL_LEAST, Spectrum
from kronprec.inversion.parameter_choice.subspace import (
    Components,
    Subspace,
    draw_probes,
    estimate_traces,
    generalized_svd_of_rows,
)
from kronprec.operators.base import flatten
from kronprec.solvers.problem import Controls, InverseProblem, Setups
from kronprec.structure.matrix import explicit
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Custom

#: The probes of the columns' norms. These give each to within a factor of two or so, which is enough to show its units.
_PROBES = 4
#: The standard deviation of log|g|, for a Gaussian g.
_LOG_DEVIATION = math.pi / math.sqrt(8)
#: Weak columns hold signal if the test is this many standard errors above chance. Fewer would cost needless solves.
_SIGNIFICANT = 3


class ColumnGains:
    """The norms of K's columns relative to L's, estimated from a few probes. K has so many rows that are `measured`.

    They reveal unknowns in small units, which a solve with more damp suppresses.
    """

    def __init__(self, N: Normal, measured: int) -> None:
        self._N = N
        self._measured = measured
        self._rng = generator(1)
        data = sum(self._correlations(self._noise()) for _ in range(_PROBES))
        rows = N.penalty.rows
        penalty = sum(np.abs(N.penalty.backward(self._rng.standard_normal((1, rows)))).ravel() for _ in range(_PROBES))
        seen = (data > ROUNDING_SHARE * np.max(data)) & (penalty > 0)
        #: ‖Ke‖ / ‖Le‖ for each unit vector e, and infinity if either vanishes.
        self._gains = np.divide(data, penalty, out=np.full(N.K.shape[1], np.inf), where=seen)
        self.weakest = float(self._gains.min())

    def hold_signal(self, residual: NDArray, damp: float) -> bool:
        """Tell whether more of the residual lies along the columns below `damp` than would if it were white noise."""
        weak = self._gains < damp
        found = self._correlations(residual)[weak] * math.sqrt(self._measured) / (norm(residual) or 1.0)
        if not found.size or not found.all():
            return False
        chance = np.mean([np.log(self._correlations(self._noise())[weak]) for _ in range(_PROBES)])
        error = _LOG_DEVIATION * math.sqrt((1 + 1 / _PROBES) / found.size)
        return bool(np.log(found).mean() - chance > _SIGNIFICANT * error)

    def _noise(self) -> NDArray:
        return self._rng.standard_normal(self._N.K.shape[0])

    def _correlations(self, y: NDArray) -> NDArray:
        """Return ``|Kᴴy|``."""
        return np.abs(self._N.K.apply_flat(y.reshape(1, *self._N.dimsd), adjoint=True)[0])


#: The ratio between neighbouring damps that are solved at. A larger one saves solves; with this, the norms between them
#: are about 1% off.
DAMP_RATIO = 3.5
#: That ratio in a search, which takes two steps to a decade.
_SEARCH_RATIO = math.sqrt(10)
#: A search's last step goes this factor past the damp that is needed, as that solve may move it a little.
_OVERSHOOT = 1.15
#: The tolerances of the solutions for b and for a probe. They can be loose, as the projection squares their errors.
_DATA_XTOL = 0.01
_PROBE_XTOL = 0.2
#: The relative standard error of the trace that is aimed at. Halving it takes four times the probes.
TRACE_RTOL = 0.015
#: The most probes that are spent on that, and the most iterations on one solve. They bound the time.
_MOST_PROBES = 64
_MOST_ITERATIONS = 1000
#: A dense decomposition is faster than the solves, up to the work for a square matrix of this order.
_SMALL = 400
#: Or of this order, if it is the plain SVD of a matrix that is dense already.
SMALL_IF_DENSE = 640
#: Up to these orders a plain SVD and a generalised one take some seconds, and are used if the solves fail.
_MOST_PLAIN = 2048
_MOST_GENERALIZED = 1400
#: Each holds about this many copies of its matrices.
_PLAIN_COPIES = 5
_GENERALIZED_COPIES = 8
#: The plain SVD also holds this many square matrices of the shorter side, most of them as LAPACK's workspace.
_SQUARE_COPIES = 6
#: A search usually solves at this many damps, so it is refused if there is no room for that.
_USUAL_STEPS = 8
#: It solves at this many on its way down before it turns upwards, as the curves of fewer are not reliable.
_FIRST_STEPS = 3
#: This many solves may fail before the first that converges. Each costs `_MOST_ITERATIONS`.
_MOST_FAILURES = 3
#: More damp changes nothing once a step of it takes less than this from the trace.
_SATURATED = 0.05
#: The search goes down to this factor below the weakest singular value that it has met. No filter factor is under
#: 99.99% there.
_BELOW_WEAKEST = 100
_REMEDY = "pass damp, or choose it on a smaller piece or on fewer right-hand sides"

#: Returns the least and the greatest damp at which a spectrum must be valid, for a rule to find its optimum.
NeededRange = Callable[[Spectrum], tuple[float, float]]


class Projection:
    """Solves for the data and the probes at a range of damps. `problem` has its weights, but no damp.

    It keeps the set-ups of the `kept` latest damps, which only `traces` uses again.
    """

    def __init__(self, problem: InverseProblem, kept: int) -> None:
        self._problem = problem
        self._itemsize = np.result_type(problem.dtype, np.float64).itemsize
        #: The bytes that each solution adds to a subspace.
        self._solution_bytes = self._itemsize * (problem.N.K.shape[0] + problem.N.penalty.rows)
        check_room("Choosing the damp", self._subspace_bytes(len(problem.B), 1), _REMEDY)
        white = problem.whitened()
        N = white.N
        self._N = N
        self._rng = generator()
        # A row of zeros, such as a masked pixel's, is no measurement.
        self._measured_rows = N.K.apply_flat(self._rng.standard_normal((1, *N.dims)))[0] != 0
        self._B = self._measured_rows * flatten(white.B)
        self._unseen = float(np.sum(np.abs(flatten(white.B)[:, ~self._measured_rows]) ** 2))
        self.norm = N.norm / N.penalty.scale or 1.0
        self._engines = Setups(kept)
        #: The damps that were solved at.
        self._damps: list[float] = []
        #: Those of them at which a solve did not converge.
        self.failed: list[float] = []
        #: Whether `exact_spectrum` was used.
        self.exact = False
        #: The most bytes that it has needed.
        self.memory = 0.0

    @property
    def small(self) -> bool:
        """Whether `exact_spectrum` is faster than the solves."""
        is_dense = isinstance(explicit(self._problem.N.K), np.ndarray)
        rows, columns = self._N.K.shape
        order = self._dense_order
        if is_dense:  # Each solve with a dense matrix forms its Gram matrix, however tall it is.
            order *= (min(rows, columns) / max(rows, columns)) ** (1 / 3)
        limit = SMALL_IF_DENSE if is_dense and self._identity_multiple else _SMALL
        return order < limit + 0.5 and fits(2 * self._dense_memory)  # If memory is short, the solves do as well.

    @property
    def decomposable(self) -> bool:
        """Whether `exact_spectrum` is affordable, should the solves fail."""
        limit = _MOST_PLAIN if self._identity_multiple else _MOST_GENERALIZED
        return self._dense_order < limit + 0.5 and fits(self._dense_memory)

    def exact_spectrum(self) -> Spectrum:
        """Return the exact spectrum, by a dense decomposition."""
        self.memory = max(self.memory, self._dense_memory)
        self.failed = []
        self.exact = True
        components = self._components()
        values = np.append(components.values, 0)
        counts = np.ones(len(values))
        counts[-1] = np.count_nonzero(self._measured_rows) - len(components.values)
        energies = components.energies(self._B[:, self._measured_rows])
        return Spectrum(values, energies, counts, self.norm**2, unseen=self._unseen)

    def cover(self, least: float, most: float) -> Spectrum:
        """Solve from `most` down to `least`, or until a solve is too slow."""
        if self.small or (least < USUAL_LEAST * self.norm / DAMP_RATIO and self.decomposable):
            return self.exact_spectrum()
        steps = math.ceil(math.log(most / least, DAMP_RATIO))
        check_room("Choosing the damp", self._subspace_bytes(len(self._B) + 1, steps + 1), _REMEDY)
        for damp in np.geomspace(most, least, steps + 1).tolist():
            self._solve(damp)
            if self._too_slow(damp):
                break
        return self.spectrum()

    def search(self, needed: NeededRange) -> Spectrum:
        """Widen the range of damps from ‖K‖ until it holds the `needed` one, or nothing changes, or a solve fails."""
        if self.small:
            return self.exact_spectrum()
        check_room("Choosing the damp", self._subspace_bytes(len(self._B) + 1, _USUAL_STEPS), _REMEDY)
        self._solve(self.norm)
        floor = math.inf
        while True:
            spectrum = self.spectrum()
            lowest = min(self._damps)
            highest = max(self._damps)
            least, most = needed(spectrum)
            if lowest < least and self._misses_unknowns(spectrum, lowest):
                floor = self._columns.weakest / DAMP_RATIO
            least = 0.0 if lowest in self.failed else min(least, floor)
            bottom = min(USUAL_LEAST * self.norm, min(spectrum.weakest, floor) / _BELOW_WEAKEST)
            go_lower = lowest >= least and lowest > _OVERSHOOT * bottom and not self._too_slow(lowest)
            go_higher = most >= highest and highest not in self.failed and not self._saturated(spectrum, highest)
            if go_higher and not (go_lower and len(self._damps) < _FIRST_STEPS):
                self._solve(highest * _SEARCH_RATIO)
            elif go_lower:
                lower = max(lowest / _SEARCH_RATIO, least / _OVERSHOOT)  # The lowest solve is the slowest.
                if _OVERSHOOT * lower < USUAL_LEAST * self.norm and self.decomposable:
                    return self.exact_spectrum()  # The normal equations cannot resolve so small a damp.
                self._solve(lower)
            else:
                return spectrum

    def is_valid(self, least: float, most: float) -> bool:
        """Tell whether the curves between these damps depend on no solve that failed."""
        converged = [damp for damp in self._damps if damp not in self.failed]
        below = max((damp for damp in converged if damp <= least), default=0.0)
        above = min((damp for damp in converged if damp >= most), default=math.inf)
        return not any(below < damp < above for damp in self.failed)

    def traces(self, damps: NDArray) -> tuple[NDArray, float]:
        """Return the trace at each damp, and the worst standard error.

        Probes are added where one is not enough. That is at the large damps, whose solves are the cheap ones.
        """
        probes = [self._probe]
        traces, errors = estimate_traces(probes, damps)
        while np.any(errors > TRACE_RTOL) and len(probes) < _MOST_PROBES:
            inaccurate = errors > TRACE_RTOL
            count = len(probes)
            if count == 1:  # The error of one probe is only a bound. A few more show the true scatter.
                wanted = 3
            else:
                wanted = min(math.ceil(count * (errors.max() / TRACE_RTOL) ** 2), 4 * count, _MOST_PROBES)
            lowest = damps[inaccurate].min() / DAMP_RATIO
            serving = [damp for damp in self._damps if damp > lowest and damp not in self.failed]
            if not serving or not fits(self._subspace_bytes(wanted, len(serving))):
                break
            more = self._new_probes(wanted - count)
            for damp in serving:
                self._extend(more, damp, _PROBE_XTOL)
            probes += more
            traces[inaccurate], errors[inaccurate] = estimate_traces(probes, damps[inaccurate])
        return traces, float(errors.max())

    def spectrum(self) -> Spectrum:
        """Return the spectrum so far. Its energies come from the data's subspaces, and its counts from the probe's."""
        data = [Spectrum(each.values, each.energies, 0 * each.values, self.norm**2) for each in self._data]
        probe = Spectrum(self._probe.values, 0 * self._probe.values, self._probe.energies, 0.0)
        joined = Spectrum.joined([(1.0, each) for each in (*data, probe)])
        solved = [damp for damp in self._damps if damp not in self.failed] or self._damps
        return replace(joined, least=min(solved), most=max(solved), unseen=self._unseen)

    def _too_slow(self, damp: float) -> bool:
        """Tell whether to solve at no lower damp. If L is what makes a solve slow, less damp may be easier at first."""
        return damp in self.failed and (len(self.failed) < len(self._damps) or len(self.failed) >= _MOST_FAILURES)

    def _saturated(self, spectrum: Spectrum, damp: float) -> bool:
        """Tell whether no more than the null space of L is left to the solution at this damp."""
        _, most = spectrum.full_range
        before, after = spectrum.traces(np.array([damp / DAMP_RATIO, damp]))
        has_levelled_off = before - after < _SATURATED and damp > DAMP_RATIO**2 * self.norm
        return bool(damp >= most or has_levelled_off)

    def _in_gap(self, spectrum: Spectrum, damp: float) -> bool:
        """Tell whether this damp lies in a gap of the spectrum: the trace hardly changes, but is below the rank."""
        higher, high, low = spectrum.traces(damp * DAMP_RATIO ** np.array([2.0, 1.0, 0.0]))
        rank = min(np.count_nonzero(self._measured_rows), self._N.K.shape[1])
        last_gain = low - high
        is_flat = last_gain <= max((high - higher) / DAMP_RATIO, _SATURATED)
        has_more_to_gain = rank - low > max(last_gain, _SATURATED) * DAMP_RATIO
        return bool(is_flat and has_more_to_gain)

    def _misses_unknowns(self, spectrum: Spectrum, damp: float) -> bool:
        """Tell whether columns that this damp suppresses may hold signal, as they do if they are in other units.

        GCV then has a local minimum, at which it takes their signal for noise.
        """
        if self._N.blurs or damp <= self._columns.weakest:  # A blur's unknowns are all alike.
            return False
        _, residual = self._data[0].images.split(self._B[0])
        return self._in_gap(spectrum, damp) or self._columns.hold_signal(residual, damp)

    @cached_property
    def _columns(self) -> ColumnGains:
        return ColumnGains(self._N, int(self._measured_rows.sum()))

    @cached_property
    def _data(self) -> list[Subspace]:
        return [Subspace(self._N, row, self.norm) for row in self._B]

    @cached_property
    def _probe(self) -> Subspace:
        return self._new_probes(1)[0]

    def _new_probes(self, count: int) -> list[Subspace]:
        Z = self._measured_rows * flatten(draw_probes(self._problem.N, self._rng, count))
        Z *= np.sqrt(np.count_nonzero(self._measured_rows) / np.maximum(inners(Z, Z), 1e-300))[:, None]
        return [Subspace(self._N, z, self.norm) for z in Z]

    def _solve(self, damp: float) -> None:
        check_room("Choosing the damp", self._subspace_bytes(len(self._B) + 1, 1), _REMEDY)
        converged = self._extend(self._data, damp, _DATA_XTOL)
        # The probe's solve would fail too, and is needed only while there is no trace at all.
        if converged or not self._damps:
            converged &= self._extend([self._probe], damp, _PROBE_XTOL)
        self._damps.append(damp)
        if not converged:
            self.failed.append(damp)

    def _extend(self, spaces: list[Subspace], damp: float, xtol: float) -> bool:
        """Add each one's solution at this damp, and tell whether they converged."""
        B = np.array([each.data for each in spaces]).reshape(-1, *self._N.dimsd)
        weights = self._problem.weights
        if weights is not None:
            B = B / np.sqrt(np.where(weights > 0, weights, 1))
        problem = replace(self._problem, B=B).at(damp)
        engine = self._engines.get(damp, lambda: Engine(problem, Controls(rtol=_DATA_XTOL**2), len(B) + 1))
        result = engine.solve(problem, Controls(rtol=xtol**2, xtol=xtol, maxiter=_MOST_ITERATIONS))
        for each, x in zip(spaces, result.x, strict=True):
            each.add(x)
        held = self._subspace_bytes(len(self._B) + 1, len(self._damps) + 1)
        self.memory = max(self.memory, held + (result.plan.memory if result.plan else 0))
        return result.reason != "maxiter"

    def _subspace_bytes(self, count: int, steps: int) -> float:
        """Return the bytes in so many subspaces, with their data, and the copy of one that is growing."""
        return float((count + 1) * (steps + 1) * self._solution_bytes)

    @cached_property
    def _identity_multiple(self) -> float | None:
        """The c with ``LᴴL = c·I``, if there is one. A plain SVD of K then serves."""
        L = self._N.penalty
        if isinstance(L, Custom):
            return L.multiple
        return 1.0 if L.name == "identity" else None

    @property
    def _dense_shape(self) -> tuple[int, int]:
        """The shorter and the longer side of what `exact_spectrum` decomposes."""
        rows, columns = self._N.K.shape
        if self._identity_multiple:
            return min(rows, columns), max(rows, columns)
        return columns, max(rows, columns, self._N.penalty.rows // len(self._N.dims))

    @property
    def _dense_order(self) -> float:
        """The order of the square matrix that is as much work to decompose."""
        shorter, longer = self._dense_shape
        return math.cbrt(shorter**2 * longer)

    @property
    def _dense_memory(self) -> float:
        shorter, longer = self._dense_shape
        rows = self._N.K.shape[0] + self._N.penalty.rows
        plain = _PLAIN_COPIES * longer + _SQUARE_COPIES * shorter
        entries = shorter * (plain if self._identity_multiple else _GENERALIZED_COPIES * rows)
        return float(self._itemsize * (entries + 4 * self._B.size))

    def _components(self) -> Components:
        """Return the components of the whole problem, by a dense SVD or generalised SVD."""
        N = self._N
        rows, columns = N.K.shape
        if self._identity_multiple and rows < columns:
            adjoint = N.K.apply_flat(np.eye(rows)[self._measured_rows].reshape(-1, *N.dimsd), adjoint=True)
            matrix = np.asarray(np.linalg.qr(adjoint.T, "r")).conj().T  # It has K's left singular vectors.
        else:
            units = np.eye(columns).reshape(-1, *N.dims)
            matrix = N.K.apply_flat(units)[:, self._measured_rows].T
            if not self._identity_multiple:
                return generalized_svd_of_rows(matrix.T, N.penalty.forward(units), self.norm)
        U, singular_values, _ = np.linalg.svd(matrix, full_matrices=False)
        return Components(singular_values**2 / self._identity_multiple, U)
