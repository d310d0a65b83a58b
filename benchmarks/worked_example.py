"""Draw the figure of the manual's worked example of the SVD: ``python -m benchmarks.worked_example``."""

import numpy as np

import kronprec as kp
from benchmarks.harness import quietly, require
from kronprec import plots


def main(path: str = "docs/worked-example.png") -> None:
    require("matplotlib", "worked_example")
    K = kp.BlurOperator(kp.gallery.moffat(4.0, aspect=0.7, angle=30, shape=21), (32, 40))
    S = kp.decompose(K, 4)
    ranks = np.arange(1, 101)
    A = np.linalg.svd(S.factors[0][0])
    B = np.linalg.svd(S.factors[0][1])
    top = np.argsort(-np.kron(A.S, B.S))[:200]
    T = np.kron(A.U, B.U)[:, top].T @ (K @ np.kron(A.Vh.T, B.Vh.T)[:, top])
    figure, axes = plots.panels(4, size=(3.1, 3))
    plots.images({"the PSF": K.psf}, axes=axes[:1])
    plots.curves(
        {"weight": (ranks[:10], S.weights[:10])}, xlabel="term", ylabel="", title="1. Kronecker terms", ax=axes[1]
    )
    axes[2].imshow(np.log10(np.abs(T) + 1e-4), cmap="gray_r")
    axes[2].plot([0, 100, 100], [100, 100, 0])
    axes[2].set(title="2, 3. log |U₁ᵀKV₁|, and T", xlim=(0, 199), ylim=(199, 0))
    exact = np.linalg.svd(K.todense()).S[:100]
    methods = {
        method: quietly(kp.approximate_svd, K, 100, method=method).s
        for method in ("one-term", "baseline", "reordering")
    }
    errors = {method: (ranks, np.abs(s / exact - 1)) for method, s in methods.items()}
    plots.curves(errors, xlabel="singular value", ylabel="relative error", title="4. The values", ax=axes[3])
    figure.savefig(path)


if __name__ == "__main__":
    main()
