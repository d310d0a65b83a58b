"""Draw the README's convergence plot: ``python -m benchmarks.convergence``."""

import sys

import kronprec as kp
from benchmarks.harness import require
from kronprec import gallery, plots

DAMP = 0.01
RTOL = 1e-8


def main(path: str = "docs/convergence.png") -> None:
    require("matplotlib", "convergence")
    K = kp.BlurOperator(gallery.moffat(6.0), (128, 128))
    b = K @ gallery.satellite((128, 128))
    P = kp.TSVDPreconditioner(kp.decompose(K, rtol=1e-3), rank=300, damp=DAMP)
    results = {
        "CGLS, no preconditioner": kp.pcgls(K, b, damp=DAMP, rtol=RTOL),
        "PCGLS, TSVDPreconditioner of rank 300": kp.pcgls(K, b, P, rtol=RTOL),
    }
    _, axes = plots.panels(size=(5.6, 2.8))
    plots.convergence(results, ax=axes[0]).savefig(path)


if __name__ == "__main__":
    main(*sys.argv[1:])
