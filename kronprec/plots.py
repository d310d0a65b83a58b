"""Figures of images, convergence and the choice of damp. They need the ``plot`` extra.

Each function returns a Matplotlib figure, made without pyplot so that no global state changes. Call its ``savefig``, or
leave it as the last line of a notebook cell. Those that take ``ax`` or ``axes`` can draw on yours instead.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from kronprec.inversion.parameter_choice.curve import DampCurve
    from kronprec.inversion.parameter_choice.rules import Rule
    from kronprec.solvers.result import Result

__all__ = ["bars", "convergence", "curves", "damp_curve", "heat_map", "images", "panels"]

#: A line of more points than this gets no markers, as they would hide it.
_MOST_MARKERS = 40


def panels(columns: int = 1, *, rows: int = 1, size: tuple[float, float] = (5.5, 3.8)) -> tuple[Figure, list[Axes]]:
    """Make a figure with a grid of empty axes, for the other functions to draw on.

    Parameters
    ----------
    columns : int, optional
        The number of columns.
    rows : int, optional
        The number of rows.
    size : (float, float), optional
        The width and the height of one panel, in inches.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The new figure.
    axes : list of matplotlib.axes.Axes
        Its axes, row by row.

    Examples
    --------
    >>> figure, axes = panels(3, rows=2)
    >>> len(axes)
    6
    """
    module = require("matplotlib.figure", "Drawing")
    figure = module.Figure(figsize=(size[0] * columns, size[1] * rows), dpi=100, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def images(
    pictures: Mapping[str, ArrayLike], *, shared: bool = True, columns: int | None = None, axes: Sequence[Axes] = ()
) -> Figure:
    """Draw signals, images or the middle slices of volumes side by side.

    Parameters
    ----------
    pictures : mapping of str to array_like
        The arrays, by title. A last axis of length 3 on a three-axis array is taken for colour.
    shared : bool, optional
        Show all images on the grey scale of the first, and not each on its own. A scale runs from the 0.1th to the
        99.9th percentile.
    columns : int, optional
        The number of panels in a row; by default at most four.
    axes : sequence of matplotlib.axes.Axes, optional
        Where to draw, one for each picture; by default on a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.

    Examples
    --------
    >>> from kronprec import gallery
    >>> problem = gallery.problem("defocus", (40, 48))
    >>> figure = images({"sharp": problem.x_true, "blurred": problem.b})
    >>> [ax.get_title() for ax in figure.axes]
    ['sharp', 'blurred']
    """
    arrays = [np.asarray(picture, dtype=np.float64) for picture in pictures.values()]
    if not len(axes):
        columns = columns or min(len(arrays), 4)
        width = min(10 / columns, 4.5)
        axes = panels(columns, rows=math.ceil(len(arrays) / columns), size=(width, width + 0.2))[1]
        for spare in axes[len(arrays) :]:
            spare.set_axis_off()
    for ax, title, array in zip(axes, pictures, arrays, strict=False):
        ax.set_title(title, fontsize=10)
        if array.ndim == 1:
            ax.plot(array)
            ax.set(xlabel="sample", ylabel="value")
            continue
        while array.ndim > 3 or (array.ndim == 3 and array.shape[-1] != 3):
            array = array[len(array) // 2]
        low, high = _limits(arrays[0] if shared else array)
        ax.imshow(np.clip((array - low) / (high - low), 0, 1), cmap="gray", vmin=0, vmax=1)
        ax.set(xlabel="column", ylabel="row")
        ax.tick_params(labelsize=8)
    return _figure_of(axes[0])


def curves(
    lines: Mapping[str, tuple[ArrayLike, ArrayLike]],
    *,
    xlabel: str,
    ylabel: str,
    title: str = "",
    logx: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Draw labelled lines on a logarithmic y axis.

    Parameters
    ----------
    lines : mapping of str to (array_like, array_like)
        The x and the y of each line, by label. A y that is infinite or not positive leaves a gap.
    xlabel, ylabel : str
        The labels of the axes.
    title : str, optional
        The panel's title.
    logx : bool, optional
        Make the x axis logarithmic too.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.

    Examples
    --------
    >>> figure = curves({"bound": ([1, 2, 3], [1.0, 0.1, 0.01])}, xlabel="rank", ylabel="error")
    >>> figure.axes[0].get_yscale()
    'log'
    """
    ax = ax or panels()[1][0]
    for (label, (x, y)), marker in zip(lines.items(), itertools.cycle("osd^v<>")):
        y = np.asarray(y, dtype=np.float64)
        shown = np.where(np.isfinite(y) & (y > 0), y, np.nan)
        ax.plot(
            x, shown, label=label, marker=marker if len(y) <= _MOST_MARKERS else None, markersize=3.5, linewidth=1.2
        )
    ax.set(xlabel=xlabel, ylabel=ylabel, title=title, yscale="log", xscale="log" if logx else "linear")
    ax.grid(alpha=0.3)
    ax.legend(fontsize=8)
    return _figure_of(ax)


def convergence(results: Mapping[str, Result], *, ax: Axes | None = None) -> Figure:
    """Draw the relative residual of the normal equations against the iteration, on logarithmic axes.

    Parameters
    ----------
    results : mapping of str to Result
        The results of `pcgls`, by label.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.

    Examples
    --------
    >>> import kronprec as kp
    >>> problem = kp.gallery.problem("moffat", (20, 24))
    >>> figure = convergence({"no preconditioner": kp.pcgls(problem.K, problem.b, damp=0.1)})
    >>> figure.axes[0].get_xlabel()
    'iteration'
    """
    lines = {label: (np.arange(1, r.iterations + 1), r.normal_residuals[1:]) for label, r in results.items()}
    return curves(lines, xlabel="iteration", ylabel="relative normal residual", logx=True, ax=ax)


def damp_curve(curve: DampCurve, *, noise_norm: ArrayLike | None = None, axes: Sequence[Axes] = ()) -> Figure:
    """Draw the L-curve and the GCV function, and mark the damp that each parameter-choice rule picks.

    Parameters
    ----------
    curve : DampCurve
        The result of `kronprec.damp_curve`.
    noise_norm : float or array_like, optional
        The norm of the noise. With it, the choice of the discrepancy principle is marked too.
    axes : pair of matplotlib.axes.Axes, optional
        Where to draw the L-curve and the GCV function; by default on a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.

    Examples
    --------
    >>> import kronprec as kp
    >>> problem = kp.gallery.problem(kp.gallery.gaussian(1.5), (20, 24))
    >>> figure = damp_curve(kp.damp_curve(problem.K, problem.b), noise_norm=problem.noise_norm)
    >>> [ax.get_title() for ax in figure.axes]
    ['L-curve', 'Generalised cross-validation']
    """
    l_axes, gcv_axes = axes if len(axes) else panels(2)[1]
    order = np.argsort(curve.damps)
    damps = curve.damps[order]
    residuals = curve.residual_norms[order]
    penalties = curve.penalty_norms[order]
    scores = curve.gcv[order]
    l_axes.loglog(residuals, penalties, color="0.3", linewidth=1.2)
    gcv_axes.loglog(damps, scores, color="0.3", linewidth=1.2)
    rules: list[Rule] = ["robust-gcv", "gcv", "l-curve"]
    if noise_norm is not None:
        rules.append("discrepancy")
    for rule, marker in zip(rules, "os^d", strict=False):
        damp = curve.choose(rule, noise_norm)
        residual, penalty, score = (np.interp(np.log(damp), np.log(damps), y) for y in (residuals, penalties, scores))
        l_axes.plot(residual, penalty, marker, fillstyle="none")
        gcv_axes.plot(damp, score, marker, fillstyle="none", label=f"{rule}: {damp:.2g}")
    l_axes.set(xlabel="residual norm", ylabel="penalty norm", title="L-curve")
    gcv_axes.set(xlabel="damp", ylabel="GCV", title="Generalised cross-validation")
    gcv_axes.legend(fontsize=8)
    return _figure_of(l_axes)


def bars(parts: Mapping[str, ArrayLike], labels: Sequence[str], *, xlabel: str, ax: Axes | None = None) -> Figure:
    """Draw stacked horizontal bars, each with its total at its end.

    Parameters
    ----------
    parts : mapping of str to array_like
        The length of each part in every bar, by the part's name.
    labels : sequence of str
        The bars' labels, from the top down.
    xlabel : str
        The label of the x axis.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.

    Examples
    --------
    >>> figure = bars({"set-up": [0, 2], "solve": [9, 1]}, ["plain", "preconditioned"], xlabel="seconds")
    >>> [text.get_text() for text in figure.axes[0].texts]
    ['9', '3']
    """
    ax = ax or panels(size=(7, 3.2))[1][0]
    left = np.zeros(len(labels))
    for name, widths in parts.items():
        drawn = ax.barh(labels, widths, left=left, label=name)
        left += np.asarray(widths, dtype=np.float64)
    ax.bar_label(drawn, [f"{total:.3g}" for total in left], padding=3, fontsize=8)
    ax.set(xlabel=xlabel, xlim=(0, 1.12 * left.max()))
    ax.invert_yaxis()
    if len(parts) > 1:
        ax.legend(fontsize=8)
    return _figure_of(ax)


def heat_map(
    ratios: ArrayLike, rows: Sequence[str], columns: Sequence[str], *, title: str, ax: Axes | None = None
) -> Figure:
    """Draw a table of ratios, blue above 1 and red below, with each value written in its cell.

    Parameters
    ----------
    ratios : array_like
        Positive values, of shape ``(len(rows), len(columns))``. NaN leaves a cell blank. The colours span 1/16 to 16.
    rows, columns : sequence of str
        The labels of the rows and of the columns.
    title : str
        The panel's title.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.

    Examples
    --------
    >>> figure = heat_map([[0.9, 12.3]], ["speckle"], ["small", "large"], title="speed-up")
    >>> [text.get_text() for text in figure.axes[0].texts]
    ['0.90', '12']
    """
    ax = ax or panels(size=(2 + 0.45 * len(columns), 1.6 + 0.26 * len(rows)))[1][0]
    values = np.asarray(ratios, dtype=np.float64)
    ax.imshow(np.log2(values), cmap="RdBu", vmin=-4, vmax=4, aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        color = "white" if value > 6 else "black"
        ax.text(column, row, _two_digits(value), ha="center", va="center", fontsize=8, color=color)
    ax.set_xticks(range(len(columns)), columns, rotation=45, ha="right", fontsize=8)
    ax.set_yticks(range(len(rows)), rows, fontsize=8)
    ax.set_title(title, fontsize=10)
    return _figure_of(ax)


def _two_digits(value: float) -> str:
    if math.isnan(value):
        return ""
    if value < 1:
        return f"{value:.2f}"
    return f"{value:.1f}" if value < 10 else f"{value:.0f}"


def _figure_of(ax: Axes) -> Figure:
    """Return the top-level figure, also for axes in a subfigure."""
    return ax.figure.figure


def _limits(array: NDArray) -> tuple[float, float]:
    low, high = np.nanpercentile(array, [0.1, 99.9])
    if high > low:
        return low, high
    return low, low + (np.nanmax(array) - low or 1.0)
