"""Arrays that bring a mask, an uncertainty, a unit or labels."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from astropy import nddata, units
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

import kronprec as kp
from benchmarks.harness import quietly
from kronprec import gallery

PROBLEM = gallery.problem(gallery.shake(7, seed=1)[:, 1:], (40, 50), scene="landscape")
MASK = np.random.default_rng(0).random((40, 50)) < 0.03
DEVIATION = np.random.default_rng(1).uniform(1, 3, (40, 50))


def deblur(image, **options):
    return quietly(kp.deblur, image, PROBLEM.psf, damp=0.05, **options)


@pytest.mark.parametrize("kind", [nddata.NDData, nddata.NDDataRef, nddata.CCDData])
@pytest.mark.parametrize(
    "uncertainty",
    [
        nddata.StdDevUncertainty(DEVIATION),
        nddata.VarianceUncertainty(DEVIATION**2),
        nddata.InverseVariance(DEVIATION**-2),
    ],
    ids=lambda uncertainty: uncertainty.uncertainty_type,
)
def test_nddata_brings_its_mask_and_its_uncertainty(kind, uncertainty):
    image = kind(PROBLEM.b, mask=MASK, uncertainty=uncertainty, unit="adu", wcs=WCS(naxis=2), meta={"BAND": "r"})
    expected = deblur(PROBLEM.b, weights=~MASK / DEVIATION**2)
    plain = deblur(image)
    same = deblur(image, subok=True)
    assert type(plain) is np.ndarray
    assert_allclose(plain, expected, atol=1e-4)
    assert (type(same), same.unit, same.meta["BAND"], same.uncertainty) == (kind, units.adu, "r", None)
    assert same.wcs is not None
    assert_array_equal(same.data, plain)


def test_a_quantity_keeps_its_unit():
    assert type(deblur(PROBLEM.b * units.Jy)) is np.ndarray
    assert_allclose(deblur(PROBLEM.b * units.Jy, subok=True).to_value(units.mJy), 1000 * deblur(PROBLEM.b))


def test_a_masked_array_keeps_its_mask():
    image = np.ma.array(PROBLEM.b, mask=MASK)
    assert type(deblur(image)) is np.ndarray
    assert_array_equal(deblur(image, subok=True).mask, MASK)


@pytest.mark.parametrize("lazy", [False, True])
def test_an_xarray_keeps_its_labels_and_stays_lazy(lazy):
    pixels = da.from_array(PROBLEM.b) if lazy else PROBLEM.b
    image = xr.DataArray(pixels, {"x": np.arange(50) / 2}, ("y", "x"), "scan", {"unit": "V"})
    same = deblur(image, subok=True)
    assert isinstance(same.data, da.Array) == lazy
    assert type(deblur(image)) is np.ndarray
    xr.testing.assert_allclose(same.compute(), image.copy(data=deblur(PROBLEM.b)))
    assert (same.name, same.attrs) == ("scan", {"unit": "V"})
