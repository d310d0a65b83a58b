"""The paper's third experiment: reordering against the baseline on a severe motion blur, with no damp."""

from dataclasses import replace

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Run, timed
from kronprec import gallery, plots


def main(run: Run) -> None:
    scene = cases.load(run, "satellite")
    length = len(scene.b) // 4
    blurs = {"shake": gallery.shake(length + 1, seed=2), "straight": gallery.motion(length, angle=35)}
    ranks, rows = run.pick((250, 1000, 2000), (20, 60)), []
    figure, axes = plots.panels(4, rows=len(blurs), size=(2.6, 2.8))
    for index, (name, psf) in enumerate(blurs.items()):
        case = replace(scene, psf=psf, center=None).with_new_data(0.01)
        K, pictures = case.blur(), {"truth": case.truth, f"data, {name}": case.b}
        for method in "reordering", "baseline":
            run.progress(f"{name}, {method}")
            for rank in ranks:
                seconds, svd = timed(kp.approximate_svd, K, rank, method=method, terms=len(psf))
                pictures[method] = svd.solve(case.b)
                row = {"blur": name, "data's error": case.error(case.b), "method": method, "rank": rank}
                chosen = svd.truncate(kp.choose_rank(svd, case.b, rule="l-curve")).solve(case.b)
                row |= {"seconds": seconds, "error": case.error(pictures[method])}
                rows.append(row | {"error, truncated at the L-curve's corner": case.error(chosen)})
        plots.images(pictures, axes=axes[4 * index : 4 * index + 4])
    run.table(f"{scene.name}, blurs {length} pixels long, 1% noise, all terms", rows)
    run.draw(figure)
