"""The figures that the command line, the benchmarks and the notebooks share. They need the ``plot`` extra.

Each function returns a Matplotlib figure, made without pyplot so that no global state changes. Call its ``savefig``, or
leave it as the last line of a notebook cell. Those that take `ax` draw on it instead.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util.extras import require

__all__ = ["bars", "convergence", "curves", "damp_curve", "heat_map", "images", "panels"]


def panels(columns: int = 1, *, rows: int = 1, size: tuple[float, float] = (5.5, 3.8)) -> tuple[Any, list[Any]]:
    """Return a figure and its grid of axes as a flat list; `size` is that of one panel, in inches."""
    Figure = require("matplotlib.figure", "Drawing").Figure
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), dpi=100, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def images(
    pictures: Mapping[str, ArrayLike], *, shared: bool = True, columns: int | None = None, axes: Sequence[Any] = ()
) -> Any:
    """Draw titled signals, images or the middle slices of volumes; `shared` puts all on the first one's scale."""
    arrays = [np.asarray(picture, dtype=np.float64) for picture in pictures.values()]
    if not axes:
        columns = columns or min(len(arrays), 4)
        width = min(10 / columns, 4.5)
        axes = panels(columns, rows=-(-len(arrays) // columns), size=(width, width + 0.2))[1]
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
    return axes[0].figure


def curves(
    lines: Mapping[str, tuple[ArrayLike, ArrayLike]],
    *,
    xlabel: str,
    ylabel: str,
    title: str = "",
    logx: bool = False,
    ax: Any = None,
) -> Any:
    """Draw labelled ``(x, y)`` lines on a logarithmic y axis. Values that are infinite or not positive leave gaps."""
    ax = ax or panels()[1][0]
    for (label, (x, y)), marker in zip(lines.items(), "osd^v<>" * len(lines), strict=False):
        y = np.asarray(y, dtype=np.float64)
        shown = np.where(np.isfinite(y) & (y > 0), y, np.nan)
        ax.plot(x, shown, label=label, marker=marker if len(y) <= 40 else None, markersize=3.5, linewidth=1.2)
    ax.set(xlabel=xlabel, ylabel=ylabel, title=title, yscale="log", xscale="log" if logx else "linear")
    ax.grid(alpha=0.3)
    ax.legend(fontsize=8)
    return ax.figure


def convergence(results: Mapping[str, Any], *, ax: Any = None) -> Any:
    """Draw the normal residual of each labelled `pcgls` result against the iteration."""
    lines = {label: (np.arange(1, r.iterations + 1), r.normal_residuals[1:]) for label, r in results.items()}
    return curves(lines, xlabel="iteration", ylabel="relative normal residual", logx=True, ax=ax)


def damp_curve(curve: Any, *, noise_norm: ArrayLike | None = None, axes: Sequence[Any] = ()) -> Any:
    """Draw the L-curve and GCV's, with each rule's choice. With `noise_norm`, the discrepancy principle's too."""
    corner, score = axes or panels(2)[1]
    order = np.argsort(curve.damps)
    damps, *columns = (
        np.asarray(each)[order] for each in (curve.damps, curve.residual_norms, curve.penalty_norms, curve.gcv)
    )
    corner.loglog(columns[0], columns[1], color="0.3", linewidth=1.2)
    score.loglog(damps, columns[2], color="0.3", linewidth=1.2)
    rules = ["robust-gcv", "gcv", "l-curve", *["discrepancy"] * (noise_norm is not None)]
    for rule, marker in zip(rules, "os^d", strict=False):
        damp = curve.choose(rule, noise_norm)
        residual, penalty, gcv = (np.interp(np.log(damp), np.log(damps), column) for column in columns)
        corner.plot(residual, penalty, marker, fillstyle="none")
        score.plot(damp, gcv, marker, fillstyle="none", label=f"{rule}: {damp:.2g}")
    corner.set(xlabel="residual norm", ylabel="penalty norm", title="L-curve")
    score.set(xlabel="damp", ylabel="GCV", title="Generalised cross-validation")
    score.legend(fontsize=8)
    return corner.figure


def bars(parts: Mapping[str, ArrayLike], labels: Sequence[str], *, xlabel: str, ax: Any = None) -> Any:
    """Draw one horizontal bar for each label, stacked from the named parts."""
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
    return ax.figure


def heat_map(ratios: ArrayLike, rows: Sequence[str], columns: Sequence[str], *, title: str, ax: Any = None) -> Any:
    """Draw a table of speed ratios, blue above 1 and red below, with each value written in its cell."""
    ax = ax or panels(size=(2 + 0.45 * len(columns), 1.6 + 0.26 * len(rows)))[1][0]
    values = np.asarray(ratios, dtype=np.float64)
    ax.imshow(np.log2(values), cmap="RdBu", vmin=-4, vmax=4, aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        text = "" if np.isnan(value) else f"{value:.{2 if value < 1 else 1 if value < 10 else 0}f}"
        ax.text(column, row, text, ha="center", va="center", fontsize=8, color="white" if value > 6 else "black")
    ax.set_xticks(range(len(columns)), columns, rotation=45, ha="right", fontsize=8)
    ax.set_yticks(range(len(rows)), rows, fontsize=8)
    ax.set_title(title, fontsize=10)
    return ax.figure


def _limits(array: NDArray) -> tuple[float, float]:
    low, high = np.nanpercentile(array, [0.1, 99.9])
    return (low, high) if high > low else (low, low + (np.nanmax(array) - low or 1.0))
