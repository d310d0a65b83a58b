"""Draws the README's picture: ``python -m benchmarks.picture docs/before-after.png``."""

import sys

import kronprec as kp
from kronprec import gallery, plots


def main(path: str) -> None:
    problem = gallery.problem(gallery.shake(25, seed=7), (240, 320), scene="landscape", noise=0.005, seed=3)
    _, axes = plots.panels(2, size=(4.4, 3.6))
    pictures = {"camera shake, 0.5% noise": problem.b, "kp.deblur(image, psf)": kp.deblur(problem.b, problem.psf)}
    figure = plots.images(pictures, axes=axes)
    for ax in axes:
        ax.set_axis_off()
    figure.savefig(path)


if __name__ == "__main__":
    main(sys.argv[1])
