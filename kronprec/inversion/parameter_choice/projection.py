"""The spectrum of the true problem, from one small basis that serves every damp.

The basis is the solutions at a few damps, which span a rational Krylov space. Projected on it, the problem has a
generalised SVD of a few components, and its curves touch the true ones at each of those damps. The traces come from
random probes, which are solved for likewise.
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
from kronprec.inversion.parameter_choice.spectrum import LEAST, RESOLVED, Spectrum
from kronprec.inversion.parameter_choice.subspace import Components, Subspace, decomposed, draw_probes, estimate_traces
from kronprec.operators.base import flatten
from kronprec.solvers.problem import Controls, InverseProblem, Setups
from kronprec.structure.matrix import explicit
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Custom

# The norms of K's columns, by a few probes. They show unknowns in small units, which a solve with more damp hides.

#: So many probes give each norm to within a factor of two or so.
_PROBES = 4
#: The deviation of log|g| for a Gaussian g, and how many standard errors make a finding.
_LOG_DEVIATION, _SIGNIFICANT = math.pi / math.sqrt(8), 3


class Columns:
    """Those of K, which has so many rows that are `measured`."""

    def __init__(self, N: Normal, measured: int) -> None:
        self._N = N
        self._measured = measured
        self._rng = generator(1)
        data = sum(self._along(self._noise()) for _ in range(_PROBES))
        rows = N.penalty.rows
        penalty = sum(np.abs(N.penalty.backward(self._rng.standard_normal((1, rows)))).ravel() for _ in range(_PROBES))
        seen = (data > RESOLVED * np.max(data)) & (penalty > 0)
        #: ‖Ke‖ / ‖Le‖ for each unit vector e, and infinity if K does not see it.
        self._gains = np.divide(data, penalty, out=np.full(N.K.shape[1], np.inf), where=seen)
        self.weakest = float(self._gains.min())

    def hold_signal(self, residual: NDArray, damp: float) -> bool:
        """Tell whether more of the residual lies along the columns below `damp` than would if it were white noise."""
        weak = self._gains < damp
        found = self._along(residual)[weak] * math.sqrt(self._measured) / (norm(residual) or 1.0)
        if not found.size or not found.all():
            return False
        chance = np.mean([np.log(self._along(self._noise())[weak]) for _ in range(_PROBES)])
        error = _LOG_DEVIATION * math.sqrt((1 + 1 / _PROBES) / found.size)
        return bool(np.log(found).mean() - chance > _SIGNIFICANT * error)

    def _noise(self) -> NDArray:
        return self._rng.standard_normal(self._N.K.shape[0])

    def _along(self, y: NDArray) -> NDArray:
        """Return ``|Kᴴy|``."""
        return np.abs(self._N.K.apply_flat(y.reshape(1, *self._N.dimsd), adjoint=True)[0])


#: The ratio of one damp that is solved at to the next. Between them the benchmark ``curve`` finds norms 1% off.
STEP = 3.5
#: A search takes two steps to a decade. Its last goes this factor past its goal, which that solve may move a little.
_SEARCH_STEP, _SLACK = math.sqrt(10), 1.15
#: How far the solutions for b and for z may be off. The projection squares that.
_DATA_XTOL, _PROBE_XTOL = 0.01, 0.2
#: The standard error of the trace that is aimed at, and the most probes and iterations that are spent.
AIM, _MOST_PROBES, _MOST_ITERATIONS = 0.015, 64, 1000
#: A dense decomposition is quicker than the solves up to the work of a square matrix of the first side, or of the
#: second if it is the plain SVD of a dense matrix.
_SMALL, SMALL_IF_DENSE = 400, 640
#: Up to these sides a plain SVD and a generalised one take some seconds, and serve where the solves do not.
_MOST_PLAIN, _MOST_GENERALIZED = 2048, 1400
#: Each holds about so many copies of its matrices.
_PLAIN_COPIES, _GENERALIZED_COPIES = 5, 8
#: The SVD also holds so many square matrices of the shorter side, most of them as LAPACK's workspace.
_SQUARE_COPIES = 6
#: A search usually solves at so many damps, so it does not start with room for fewer.
_USUAL_STEPS = 8
#: It takes so many downwards before it trusts the curves that point up.
_FIRST_STEPS = 3
#: So many solves may fail before the first that converges. Each costs `_MOST_ITERATIONS`.
_MOST_FAILURES = 3
#: More damp changes nothing once a step of it takes less than this from the trace.
_SATURATED = 0.05
#: The search goes on to this factor below the weakest singular value that it has met, where no filter factor is under
#: 99.99%.
_PAST_WEAKEST = 100
_REMEDY = "pass damp, or choose it on a smaller piece or on fewer right-hand sides"

#: Returns the least and the greatest damp at which a spectrum has to hold, to show what is looked for.
Goal = Callable[[Spectrum], tuple[float, float]]


class Projection:
    """Solves for the data and the probes at a range of damps. `problem` has its weights, but no damp.

    It keeps the set-ups of the `kept` latest damps, which only `traces` uses again.
    """

    def __init__(self, problem: InverseProblem, kept: int) -> None:
        self._problem = problem
        self._itemsize = np.result_type(problem.dtype, np.float64).itemsize
        #: The bytes that each solution adds to a subspace.
        self._solution_bytes = self._itemsize * (problem.N.K.shape[0] + problem.N.penalty.rows)
        check_room("Choosing the damp", self._needed(len(problem.B), 1), _REMEDY)
        white = problem.whitened()
        self._N = N = white.N
        self._rng = generator()
        # A row of zeros, such as a masked pixel's, is no measurement.
        self._live = N.K.apply_flat(self._rng.standard_normal((1, *N.dims)))[0] != 0
        self._B = self._live * flatten(white.B)
        self._unseen = float(np.sum(np.abs(flatten(white.B)[:, ~self._live]) ** 2))
        self.norm = N.norm / N.penalty.scale or 1.0
        self._engines = Setups(kept)
        #: The damps that were solved at, and those of them at which a solve did not converge.
        self._damps, self.failed = list[float](), list[float]()
        #: Whether `whole` was resorted to.
        self.exact = False
        #: The most bytes that it has needed.
        self.memory = 0.0

    @property
    def small(self) -> bool:
        """Whether `whole` is the quicker way."""
        is_dense = isinstance(explicit(self._problem.N.K), np.ndarray)
        rows, columns = self._N.K.shape
        # Each solve with a dense matrix forms its Gram matrix, however tall it is.
        side = self._dense_side * (min(rows, columns) / max(rows, columns)) ** (is_dense / 3)
        limit = SMALL_IF_DENSE if is_dense and self._multiple else _SMALL
        return side < limit + 0.5 and fits(2 * self._dense_memory)  # Where room is short, the solves do as well.

    @property
    def decomposable(self) -> bool:
        """Whether `whole` may stand in where the solves fall short."""
        limit = _MOST_PLAIN if self._multiple else _MOST_GENERALIZED
        return self._dense_side < limit + 0.5 and fits(self._dense_memory)

    def whole(self) -> Spectrum:
        """Return the exact spectrum, by a dense decomposition."""
        self.memory = max(self.memory, self._dense_memory)
        self.failed = []
        self.exact = True
        components = self._components()
        values = np.append(components.values, 0)
        counts = np.ones(len(values))
        counts[-1] = np.count_nonzero(self._live) - len(components.values)
        energies = components.energies(self._B[:, self._live])
        return Spectrum(values, energies, counts, self.norm**2, unseen=self._unseen)

    def cover(self, least: float, most: float) -> Spectrum:
        """Solve from `most` down to `least`, or until a solve is too slow."""
        if self.small or (least < LEAST * self.norm / STEP and self.decomposable):
            return self.whole()
        steps = math.ceil(math.log(most / least, STEP))
        check_room("Choosing the damp", self._needed(len(self._B) + 1, steps + 1), _REMEDY)
        for damp in np.geomspace(most, least, steps + 1).tolist():
            self._solve(damp)
            if self._stalled(damp):
                break
        return self.spectrum()

    def search(self, goal: Goal) -> Spectrum:
        """Widen the range from ‖K‖ until the goal is inside, or nothing changes, or a solve is too slow."""
        if self.small:
            return self.whole()
        check_room("Choosing the damp", self._needed(len(self._B) + 1, _USUAL_STEPS), _REMEDY)
        self._solve(self.norm)
        floor = math.inf
        while True:
            spectrum = self.spectrum()
            lowest = min(self._damps)
            highest = max(self._damps)
            least, most = goal(spectrum)
            if lowest < least and self._misses_unknowns(spectrum, lowest):
                floor = self._columns.weakest / STEP
            least = 0.0 if lowest in self.failed else min(least, floor)
            bottom = min(LEAST * self.norm, min(spectrum.weakest, floor) / _PAST_WEAKEST)
            falls = lowest >= least and lowest > _SLACK * bottom and not self._stalled(lowest)
            rises = most >= highest and highest not in self.failed and not self._saturated(spectrum, highest)
            if rises and not (falls and len(self._damps) < _FIRST_STEPS):
                self._solve(highest * _SEARCH_STEP)
            elif falls:
                lower = max(lowest / _SEARCH_STEP, least / _SLACK)  # The lowest solve is the slowest.
                if _SLACK * lower < LEAST * self.norm and self.decomposable:
                    return self.whole()  # The normal equations lose what lies so low.
                self._solve(lower)
            else:
                return spectrum

    def holds(self, least: float, most: float) -> bool:
        """Tell whether no solve failed that the curves between these damps rest on."""
        converged = [damp for damp in self._damps if damp not in self.failed]
        below = max((damp for damp in converged if damp <= least), default=0.0)
        above = min((damp for damp in converged if damp >= most), default=math.inf)
        return not any(below < damp < above for damp in self.failed)

    def traces(self, damps: NDArray) -> tuple[NDArray, float]:
        """Return the trace at each damp, and the worst standard error.

        Probes are added where one falls short. That is at the large damps, whose solves are the cheap ones.
        """
        probes = [self._probe]
        traces, errors = estimate_traces(probes, damps)
        while np.any(errors > AIM) and len(probes) < _MOST_PROBES:
            short = errors > AIM
            count = len(probes)
            wanted = 3 if count == 1 else min(math.ceil(count * (errors.max() / AIM) ** 2), 4 * count, _MOST_PROBES)
            serving = [damp for damp in self._damps if damp > damps[short].min() / STEP and damp not in self.failed]
            if not serving or not fits(self._needed(wanted, len(serving))):
                break
            more = self._drawn(wanted - count)
            for damp in serving:
                self._extend(more, damp, _PROBE_XTOL)
            probes += more
            traces[short], errors[short] = estimate_traces(probes, damps[short])
        return traces, float(errors.max())

    def spectrum(self) -> Spectrum:
        data = [Spectrum(each.values, each.energies, 0 * each.values, self.norm**2) for each in self._data]
        probe = Spectrum(self._probe.values, 0 * self._probe.values, self._probe.energies, 0.0)
        joined = Spectrum.joined([(1.0, each) for each in (*data, probe)])
        solved = [damp for damp in self._damps if damp not in self.failed] or self._damps
        return replace(joined, least=min(solved), most=max(solved), unseen=self._unseen)

    def _stalled(self, damp: float) -> bool:
        """Tell whether to solve no lower. Where L is what makes a solve slow, less damp may be easier at first."""
        return damp in self.failed and (len(self.failed) < len(self._damps) or len(self.failed) >= _MOST_FAILURES)

    def _saturated(self, spectrum: Spectrum, damp: float) -> bool:
        """Tell whether no more than the null space of L is left to the solution at this damp."""
        before, after = spectrum.traces(np.array([damp / STEP, damp]))
        return bool(damp >= spectrum.extent[1] or (before - after < _SATURATED and damp > STEP**2 * self.norm))

    def _in_gap(self, spectrum: Spectrum, damp: float) -> bool:
        """Tell whether the trace stands still at this damp, although some unknowns are yet to come in."""
        higher, high, low = spectrum.traces(damp * STEP ** np.array([2.0, 1.0, 0.0]))
        rank = min(np.count_nonzero(self._live), self._N.K.shape[1])
        still = low - high <= max((high - higher) / STEP, _SATURATED)
        return bool(still and rank - low > max(low - high, _SATURATED) * STEP)

    def _misses_unknowns(self, spectrum: Spectrum, damp: float) -> bool:
        """Tell whether columns that this damp shuts out may hold signal, as they do if they are in other units.

        GCV then has a local minimum, at which it takes their signal for noise.
        """
        if self._N.blurs or damp <= self._columns.weakest:  # A blur's unknowns are all alike.
            return False
        residual = self._data[0].images.split(self._B[0])[1]
        return self._in_gap(spectrum, damp) or self._columns.hold_signal(residual, damp)

    @cached_property
    def _columns(self) -> Columns:
        return Columns(self._N, int(self._live.sum()))

    @cached_property
    def _data(self) -> list[Subspace]:
        return [Subspace(self._N, row, self.norm) for row in self._B]

    @cached_property
    def _probe(self) -> Subspace:
        return self._drawn(1)[0]

    def _drawn(self, count: int) -> list[Subspace]:
        Z = self._live * flatten(draw_probes(self._problem.N, self._rng, count))
        Z *= np.sqrt(np.count_nonzero(self._live) / np.maximum(inners(Z, Z), 1e-300))[:, None]
        return [Subspace(self._N, z, self.norm) for z in Z]

    def _solve(self, damp: float) -> None:
        check_room("Choosing the damp", self._needed(len(self._B) + 1, 1), _REMEDY)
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
        held = self._needed(len(self._B) + 1, len(self._damps) + 1)
        self.memory = max(self.memory, held + (result.plan.memory if result.plan else 0))
        return result.reason != "maxiter"

    def _needed(self, count: int, steps: int) -> float:
        """Return the bytes in so many subspaces, with their data, and the copy of one that is growing."""
        return float((count + 1) * (steps + 1) * self._solution_bytes)

    @cached_property
    def _multiple(self) -> float | None:
        """The c with ``LᴴL = c·I``, if there is one. A plain SVD of K then serves."""
        L = self._N.penalty
        return L.multiple if isinstance(L, Custom) else 1.0 if L.name == "identity" else None

    @property
    def _dense_shape(self) -> tuple[int, int]:
        """The shorter and the longer side of what `whole` decomposes."""
        rows, columns = self._N.K.shape
        if self._multiple:
            return min(rows, columns), max(rows, columns)
        return columns, max(rows, columns, self._N.penalty.rows // len(self._N.dims))

    @property
    def _dense_side(self) -> float:
        """The side of the square matrix that is as much work."""
        shorter, longer = self._dense_shape
        return math.cbrt(shorter**2 * longer)

    @property
    def _dense_memory(self) -> float:
        shorter, longer = self._dense_shape
        rows = self._N.K.shape[0] + self._N.penalty.rows
        plain = _PLAIN_COPIES * longer + _SQUARE_COPIES * shorter
        entries = shorter * (plain if self._multiple else _GENERALIZED_COPIES * rows)
        return float(self._itemsize * (entries + 4 * self._B.size))

    def _components(self) -> Components:
        N = self._N
        rows, columns = N.K.shape
        if self._multiple and rows < columns:
            adjoint = N.K.apply_flat(np.eye(rows)[self._live].reshape(-1, *N.dimsd), adjoint=True)
            matrix = np.asarray(np.linalg.qr(adjoint.T, "r")).conj().T  # It has K's left singular vectors.
        else:
            units = np.eye(columns).reshape(-1, *N.dims)
            matrix = N.K.apply_flat(units)[:, self._live].T
            if not self._multiple:
                return decomposed(matrix.T, N.penalty.forward(units), self.norm)
        U, singular_values, _ = np.linalg.svd(matrix, full_matrices=False)
        return Components(singular_values**2 / self._multiple, U)
