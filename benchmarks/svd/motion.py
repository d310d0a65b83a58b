"""The paper's third experiment: reordering against the baseline on a severe motion blur, with no damp."""

from dataclasses import replace

from numpy.typing import NDArray

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run, timed
from kronprec import gallery, plots


def main(run: Run) -> None:
    scene = cases.load(run, "satellite")
    length = len(scene.b) // 4
    psfs = {"shake": gallery.shake(length + 1, seed=2), "straight": gallery.motion(length, angle=35)}
    rows = []
    pictures = []
    for name, psf in psfs.items():
        case = replace(scene, name=name, psf=psf, center=None).with_new_data(0.01)
        new_rows, restorations = _restore(run, case)
        rows += new_rows
        pictures.append({"truth": case.truth, f"data, {name}": case.b, **restorations})
    run.table(f"{scene.name}, blurs {length} pixels long, 1% noise, all terms", rows)

    if run.can_draw:
        figure, axes = plots.panels(4, rows=len(psfs), size=(2.6, 2.8))
        for index, line in enumerate(pictures):
            plots.images(line, axes=axes[4 * index : 4 * index + 4])
        run.draw(figure)


def _restore(run: Run, case: cases.Case) -> tuple[list[Row], dict[str, NDArray]]:
    """Return a row for each method and rank, and each method's restoration at the highest rank."""
    K = case.blur()
    rows = []
    restorations = {}
    for method in "reordering", "baseline":
        run.progress(f"{case.name}, {method}")
        for rank in run.pick((250, 1000, 2000), (20, 60)):
            seconds, svd = timed(kp.approximate_svd, K, rank, method=method, terms=len(case.psf))
            restorations[method] = svd.solve(case.b)
            truncated = svd.truncate(kp.choose_rank(svd, case.b, rule="l-curve"))
            rows.append(
                {
                    "blur": case.name,
                    "data's error": case.error(case.b),
                    "method": method,
                    "rank": rank,
                    "seconds": seconds,
                    "error": case.error(restorations[method]),
                    "error, rank chosen by the L-curve": case.error(truncated.solve(case.b)),
                }
            )
    return rows, restorations
