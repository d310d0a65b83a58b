"""The real problems: RestoreTools (Nagy, Palmer, Perrone), STScI, Levin et al., and EPFL's Biomedical Imaging Group."""

import numpy as np
import pytest
import tifffile
from scipy.sparse.linalg import lsqr, svds

import kronprec as kp
from benchmarks import cases
from benchmarks.constraints import priors
from benchmarks.restoring import captures
from tests.oracles import relative_error


def test_satellite_takes_few_iterations_and_fewer_than_the_baseline(data):
    case = cases.real(data, "satellite")
    K = case.blur()
    reordering, baseline = (
        kp.pcgls(K, case.b, kp.TSVDPreconditioner(K, 1500, 1e-3, method=method), rtol=1e-6).iterations
        for method in ("reordering", "baseline")
    )
    assert reordering <= 18
    assert reordering < baseline


def test_satellite_is_restored_alike_by_pcgls_and_lsqr(data):
    case = cases.real(data, "satellite")
    K = case.blur()
    P = kp.TSVDPreconditioner(K, 0, 1e-2)
    y, _, iterations, *_ = lsqr(*kp.preconditioned_system(K, case.b, P), atol=1e-8, btol=1e-8)
    assert iterations < 20
    assert relative_error(P @ y, kp.pcgls(K, case.b, P, rtol=1e-9).x) < 1e-5
    assert case.error(P @ y) < 0.4


def test_the_leading_singular_values_of_atmospheric_blur(data):
    K = cases.real(data, "AtmosphericBlur30").binned(64).blur()
    errors = np.abs(kp.approximate_svd(K, 600, method="reordering").s[:100] / svds(K, 100, rng=0)[1][::-1] - 1)
    assert errors[0] <= 2e-5
    assert np.median(errors) <= 3e-4


@pytest.mark.parametrize("name", cases.REAL)
def test_the_default_damp_is_near_the_best(data, name):
    case = cases.real(data, name)
    damp = kp.choose_damp(case.blur(), case.b)
    smaller, chosen, larger = (case.error(case.solve(factor * damp, rtol=1e-5).x) for factor in (0.7, 1, 2))
    assert chosen <= 1.15 * min(smaller, larger)


@pytest.mark.parametrize("name", cases.REAL)
@pytest.mark.filterwarnings("ignore:The blank sky")
def test_deblur_improves_on_the_data(data, name):
    case = cases.real(data, name).invariant()
    assert case.error(kp.deblur(case.b, case.psf, center=case.center)) < 0.95 * case.error(case.b)


@pytest.mark.parametrize(("name", "factor"), [("bars", 4), ("star_cluster", 8)])
def test_the_choice_saves_iterations(data, name, factor):
    case = cases.real(data, name)
    count = case.solve(1e-2).iterations
    with pytest.warns(kp.ConvergenceWarning):
        kp.pcgls(case.blur(), case.b, damp=1e-2, maxiter=factor * count - 1)


def test_a_grid_of_psfs_restores_the_star_cluster_better_than_one(data):
    case = cases.real(data, "star_cluster")
    assert case.error(case.solve(1e-2).x) < 0.16 < case.error(case.invariant().solve(1e-2).x)


def test_recorded_camera_shake_takes_few_iterations(data):
    for psf in cases.levin(data).values():
        problem = kp.gallery.problem(psf, (100, 120), scene="landscape", boundary="unknown")
        assert kp.pcgls(problem.K, problem.b, kp.preconditioner(problem.K, 0.02)).iterations <= 20


@pytest.mark.filterwarnings("ignore:The blank sky")
def test_hubbles_varying_blur_is_one_call(data):
    case = cases.real(data, "star_cluster")
    assert case.error(kp.deblur(case.b, case.psf, center=case.center, regularizer="identity")) < 0.175


@pytest.mark.parametrize(("name", "error"), [("star_cluster", 0.11), ("bars", 0.8)])
def test_positivity_lowers_the_error(data, name, error):
    case = cases.real(data, name)
    assert case.error(kp.solve(case.blur(), case.b, bounds=(0, None)).x) < error


def test_the_subaru_sky_stays_quiet_while_its_sources_sharpen(data):
    for band in captures.subaru(np.load(data / "hsc_cosmos_35.npz")):
        assert band["sky's noise"] < 4
        assert band["peak"] > 1.5


def test_total_variation_gains_on_real_shake(data):
    gradient, tv = (float(row["PSNR (dB)"]) for row in priors.levin(data, 3))
    assert tv > gradient + 0.3


def test_a_flat_patch_of_counts_in_single_precision_raises_no_warning(data):
    stack = tifffile.imread(data / "beads.tif")[:, 150:300, 150:300].astype(np.float32)
    assert np.isfinite(kp.deblur(stack, kp.gallery.gaussian(1.5, shape=(5, 5, 5)), damp=0.3)).all()
