"""Draw the picture of a restoration by `deblur`: ``python -m benchmarks.picture``."""

import sys

import numpy as np
from scipy import ndimage, signal

import kronprec as kp
from benchmarks.harness import require
from kronprec import gallery, plots


def main(path: str = "docs/before-after.png") -> None:
    require("matplotlib", "picture")
    psf = gallery.shake(21, seed=7)
    scene = 0.35 * ndimage.zoom(gallery.landscape((65, 85)), 4, order=1)
    scene[:, 60:320] = np.maximum(scene[:, 60:320], gallery.satellite((260, 260)))
    image = signal.fftconvolve(scene, psf, "valid")
    image += 0.005 * image.mean() * np.random.default_rng(0).standard_normal(image.shape)
    _, axes = plots.panels(2, size=(4.4, 3.6))
    pictures = {"camera shake, 0.5% noise": image, "kp.deblur(image, psf)": kp.deblur(image, psf)}
    figure = plots.images(pictures, axes=axes)
    for ax in axes:
        ax.set_axis_off()
    figure.savefig(path)


if __name__ == "__main__":
    main(*sys.argv[1:])
