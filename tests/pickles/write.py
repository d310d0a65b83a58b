"""Pickle one small object of each kind, with the numbers that it gives.

Run it with a release first on the path: ``PYTHONPATH=path/to/release python write.py format-2.npz``. An optional
second argument sets the images' size.
"""

import pickle
import sys
import warnings

import numpy as np
import pylops
import scipy.sparse as sp

import kronprec as kp


def objects(size):
    rng, shape = np.random.default_rng(0), (size, size + 1)
    psf, b = rng.random((2, 3)), rng.random(shape)
    round_psf, K = np.outer([1, 3, 1], [1, 4, 1]) + 2 * np.pad([[1]], 1), kp.BlurOperator(psf, shape, center=(0, 2))
    for boundary in "zero", "periodic", "reflexive", "antireflective", "unknown":
        blur = kp.BlurOperator(psf, shape, boundary)
        yield f"blur, {boundary}", blur
        yield f"edge, {boundary}", kp.EdgePreconditioner(blur, 0.1, regularizer="gradient")
        yield f"circulant, {boundary}", kp.CirculantPreconditioner(blur, 0.1)
    yield "single", kp.BlurOperator(np.float32(psf), shape, "mirror")
    yield "varying", kp.VaryingBlurOperator(rng.random((2, 2, 2, 3)), shape, [[1, 3], [0, 4]], boundary="reflexive")
    yield "sum", kp.KroneckerSum([(rng.random((3, 4)), sp.eye_array(2, format="csr"))])
    yield "decomposed", kp.decompose(K, 1)
    yield "adjoint", K.H
    yield "expression", 2 * K.H @ K + pylops.Identity(shape)
    yield "tsvd", (P := kp.TSVDPreconditioner(K, 4, 0.1))
    yield "tsvd, rank 0", kp.TSVDPreconditioner(kp.BlurOperator(kp.gallery.moffat(5.0, shape=21), shape), 0, 0.1)
    yield "M", P.M
    yield "system", kp.preconditioned_system(K, b, P, regularizer="gradient")[0]
    yield "cosine", kp.preconditioner(kp.BlurOperator(round_psf, shape, "reflexive"), 0.1)
    yield "cosine, mirror", kp.preconditioner(kp.BlurOperator(round_psf, shape, "mirror"), 0.01)
    yield "none", kp.preconditioner(kp.BlurOperator(psf, shape, "unknown"), 9.0)
    yield "svd", (svd := kp.approximate_svd(K, 4, method="reordering"))
    yield "baseline", kp.approximate_svd(K, 3, method="baseline").pinv(0.1)
    yield "vectors", svd.U
    yield "bounds", kp.error_bounds(K, svd, b)
    yield "result", kp.pcgls(K, b, P)
    yield "restoration", kp.deblur(b, psf, damp=0.1, full_output=True)
    yield "problem", kp.gallery.problem(psf, shape, scene="landscape")
    if not hasattr(kp, "solve"):
        return
    yield "solution", kp.solve(K, b, 0.1)
    yield "pencil", kp.preconditioner(pylops.Restriction(shape, [0, 2], axis=0) @ K, 0.1, regularizer="laplacian")
    yield "own regularizer", kp.preconditioner(K, 0.1, regularizer=[pylops.Laplacian(shape), "identity"])
    yield "banded", kp.preconditioner(2 * kp.BlurOperator(psf[0], 9), 0.1)
    frames = pylops.VStack([kp.BlurOperator(each, shape, "unknown") for each in (psf, psf[::-1])])
    yield "frames", kp.EdgePreconditioner(frames, 0.1)
    volume = kp.BlurOperator(kp.gallery.moffat(4.0, shape=(7, 7, 7)), (2, size, size))
    yield "columns", kp.preconditioner(volume, 0.001, n_rhs=50)
    if not hasattr(kp, "posterior"):
        return
    A, F = rng.random((30, 6)), pylops.signalprocessing.FFT(8, real=True)
    yield "posterior", kp.posterior(K, 0.1, regularizer="gradient", weights=1 + b)
    yield "posterior of a matrix", kp.posterior(A, 0.1)
    yield "posterior of the real FFT", kp.posterior(F, 0.1)
    yield "data term", kp.DataTerm(K, np.where(b < 0.1, np.nan, b), weights=1 + b)
    yield "data term of a matrix", kp.DataTerm(A, A[:, 0])
    yield "dense", kp.preconditioner(rng.random((30, 25)), 0.1, n_rhs=99)
    yield "blocks", kp.preconditioner(pylops.BlockDiag([kp.BlurOperator(psf, shape, "periodic")] * 2), 0.1)
    lone = pylops.Diagonal(np.outer(np.arange(9) == 4, np.arange(10) == 4) + 0.0)
    yield "border", kp.preconditioner(lone, 1.0, regularizer=pylops.Laplacian((9, 10)))
    yield from rarer_objects(size)
    if not hasattr(kp, "Plan"):
        return
    yield "inverse", kp.approximate_inverse(square := kp.KroneckerSum([(np.tri(3), np.tri(4)), (np.eye(3), np.eye(4))]))
    yield "no damp", kp.preconditioner(square, 0)
    yield "kriging", kp.posterior(K, 0.1, weights=b > 0.2, covariance=[np.eye(n) + 1 for n in shape])
    chirp = kp.BlurOperator(psf * np.exp(0.1j * psf), shape)
    yield "complex blur", chirp
    yield "complex circulant", kp.CirculantPreconditioner(chirp, 0.1)
    yield "complex basis", kp.TSVDPreconditioner(chirp, 0, 0.1)
    yield "curve", kp.damp_curve(K, b, [0.1, 1.0])
    yield "estimated PSF", kp.estimate_psf(np.pad(kp.gallery.gaussian(1.0), 5), "points", shape=5)
    if kp.__version__ == "0.1.0":
        return
    yield from private_objects(b)
    yield "svd, periodic", kp.approximate_svd(kp.BlurOperator(psf, shape, "periodic"), 4, rtol=0.01)
    units = np.geomspace(1e-5, 1, 6)
    yield "posterior in two units", kp.posterior(A / units, 0.1, covariance=np.outer(units, units) * (np.eye(6) + 1))
    yield "equilibrated", kp.preconditioner(A / units, 0)
    yield "weighted", (weighted := kp.preconditioner(K, 0.1, weights=b * (b > 0.2)))
    yield "weighted system", kp.preconditioned_system(K, b, weighted)[0]
    yield "patched", kp.preconditioner(kp.BlurOperator(psf, (9, 10), "antireflective"), 0.01, n_rhs=99)


def rarer_objects(size):
    rng, shape = np.random.default_rng(1), (size, size + 1)
    psf, b = rng.random((2, 3)), rng.random(shape)
    K, periodic = kp.BlurOperator(psf, shape), kp.BlurOperator(psf, shape, "periodic")
    cosines, F = pylops.signalprocessing.DCT(shape).H, pylops.signalprocessing.FFT(8, real=True)
    waves = pylops.Diagonal(b + 0j) @ pylops.signalprocessing.FFT2D(shape, dtype=complex)
    yield "dense vectors", kp.approximate_svd(K, 4, rtol=1e-8)
    yield "change of basis", kp.preconditioner(periodic @ cosines, 0.1)
    yield "frequencies", kp.preconditioner(waves, 0.1, regularizer="gradient")
    yield "dual", kp.preconditioner(periodic @ pylops.HStack([cosines, pylops.Identity(shape)]), 0.1, dimsd=shape)
    yield "deferred", kp.preconditioner(rng.random((130, 12)), 0.01)
    yield "system of the real FFT", kp.preconditioned_system(F, np.ones(5) + 0j, kp.preconditioner(F, 0.1))[0]
    yield "blend", kp.preconditioner(K, 0.1, regularizer=["gradient", "laplacian"])
    colours = np.stack([b, b**2], -1)
    yield "colours", kp.deblur(colours, psf, damp=0.1, channel_axis=-1, boundary="zero", full_output=True)
    yield "own regularizer in view", kp.deblur(b, psf, damp=0.1, regularizer=pylops.Laplacian(shape), full_output=True)
    wide, smooth = rng.random((12, 14)), kp.gallery.moffat(3.0, shape=7)
    yield (
        "tied eigenvalues",
        kp.deblur(wide, smooth, damp=0.1, regularizer=pylops.Laplacian(wide.shape), full_output=True),
    )
    yield "total variation", kp.deblur(b, psf, damp=0.01, regularizer="tv", full_output=True)
    yield "weighted restoration", kp.deblur(b, psf, damp=0.1, weights=b > 0.2, full_output=True)


def private_objects(b):
    """The public calls choose these only at sizes whose samples would be large. Format 4's were made likewise."""
    from kronprec.preconditioners.corner import DenseCorner
    from kronprec.preconditioners.probed import probed_preconditioner
    from kronprec.preconditioners.weighted import Holes, RankDoubling
    from kronprec.structure.normal import Normal

    N = Normal.read(pylops.Diagonal(1.0 * (b > 0.2)), 0.1, "laplacian")
    holes = Holes(N, 0.64)
    yield "corner", RankDoubling(N, 1).step(DenseCorner(), 7)
    yield "holes", holes.preconditioner(N, holes.pixels)
    rng = np.random.default_rng(2)
    F = pylops.MatrixMult(np.exp(1j * np.outer(rng.uniform(-1, 1, 150) ** 3, np.arange(140))), dtype=complex)
    coils = pylops.VStack([F @ pylops.Diagonal(np.linspace(1, 2j * turn, 140), dtype=complex) for turn in (1, -1)])
    N = Normal.read(coils, 1.0, "identity")
    yield "probed, with a Toeplitz form", probed_preconditioner(N).with_traits(form=N.data.toeplitz)


def numbers(thing):
    """Return all that a user can get from an object, as one vector."""
    found = []
    if hasattr(thing, "matvec"):
        found += [thing.matvec(np.cos(np.arange(thing.shape[1]))), thing.rmatvec(np.sin(np.arange(thing.shape[0])))]
    if hasattr(thing, "prox"):
        x = np.cos(np.arange(6 if "on 6 " in repr(thing) else 30))
        return np.concatenate([thing.prox(x, 2.0).round(4), thing.grad(x), [thing(x)]])
    if hasattr(thing, "M"):
        found.append(thing.M @ np.cos(np.arange(thing.shape[0])))
    names = "dims dimsd damp s psf psfs center weights factors x iterations converged residual_norms normal_residuals"
    for name in f"{names} image preconditioner result K b x_true signal noise residuals rank terms freedom gcv".split():
        value = getattr(thing, name, ())
        if name == "preconditioner" and hasattr(thing, "converged"):  # A solution's is not stored.
            continue
        if name == "freedom" and callable(value):  # A posterior computes it on request.
            continue
        if name == "factors":
            found += [A.toarray() if sp.issparse(A) else A for term in value for A in term]
        elif hasattr(value, "matvec") or hasattr(value, "converged"):
            found.append(numbers(value))
        elif name != "weights" or hasattr(thing, "factors"):
            found.append(value)
    return np.concatenate([np.ravel(part).real for part in found], dtype=float)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    arrays = {}
    for label, thing in objects(int(sys.argv[2]) if sys.argv[2:] else 5):
        fresh = pickle.dumps(thing) if hasattr(thing, "prox") else None  # In format 3, a step made that fail.
        arrays[f"{label}: numbers"] = numbers(thing)  # First, so that its caches are stored too.
        arrays[f"{label}: pickle"] = np.frombuffer(fresh or pickle.dumps(thing), np.uint8)
    np.savez_compressed(sys.argv[1], **arrays)
