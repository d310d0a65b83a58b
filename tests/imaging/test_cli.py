import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import kronprec as kp
from benchmarks.harness import quietly
from kronprec import gallery
from kronprec.cli import main
from kronprec.imaging.command import job
from kronprec.solvers.capacitance import solver
from tests.oracles import blur_matrix, rearranged

PSF = gallery.shake(7, seed=1)[:, 1:]
IMAGE = np.round(255 * gallery.problem(PSF, (40, 50), scene="landscape").b).astype(np.uint8)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("image.npy", IMAGE)
    np.savetxt("psf.csv", PSF, delimiter=",")


@pytest.mark.parametrize(
    ("name", "load"),
    [
        ("out.npy", np.load),
        ("out.NPZ", lambda name: np.load(name)["restored"]),
        ("out.mat", lambda name: scipy.io.loadmat(name)["restored"]),
        ("out.tif", tifffile.imread),
        ("out.fits", fits.getdata),
        ("out.fits.gz", fits.getdata),
    ],
)
def test_writes_what_deblur_returns(run, name, load):
    printed = run(f"deblur image.npy --psf psf.csv -o {name}")
    assert_allclose(load(name), kp.deblur(IMAGE, PSF), atol=1e-8)
    assert printed.out.startswith(f"{name}: 40×50 restored")
    assert (printed.out.count("\n"), printed.err) == (1, "")


def test_passes_on_every_option(run):
    frames = np.stack([IMAGE, IMAGE[::-1]])
    np.save("frames.npy", frames[None])
    options = "--boundary mirror --regularizer identity --damp 0.1 --center 2,3 --channel-axis 1"
    run(f"deblur frames.npy --psf psf.csv -o out.npy {options}")
    expected = kp.deblur(
        frames, PSF, boundary="mirror", regularizer="identity", damp=0.1, center=(2, 3), channel_axis=0
    )
    assert_allclose(np.load("out.npy"), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("model", "psf"), [("gaussian:1.5", gallery.gaussian(1.5)), ("motion:7,angle=80", gallery.motion(7, angle=80))]
)
def test_takes_gallery_models(run, model, psf):
    run(f"deblur image.npy --psf {model} -o out.npy")
    assert_allclose(np.load("out.npy"), quietly(kp.deblur, IMAGE, psf))


@pytest.mark.parametrize("shape", [(50,), (4, 6, 7)])
def test_signals_and_volumes(run, shape, rng):
    image, psf = rng.random(shape), 1 + rng.random((3,) * len(shape))
    scipy.io.savemat("both.mat", {"b": image, "PSF": psf})
    run("deblur both.mat:b --psf both.mat:PSF -o out.npy --plot")
    assert_allclose(np.load("out.npy"), kp.deblur(image, psf))
    assert np.ptp(Image.open("out-comparison.png")) > 0


def test_colour_keeps_its_alpha_and_reports_clipping(run):
    colours = np.dstack([IMAGE, 255 - IMAGE, np.where(IMAGE > 128, 255, 0).astype(np.uint8)])
    Image.fromarray(np.dstack([colours, IMAGE])).save("in.png")
    printed = run("deblur in.png --psf psf.csv -o out.png")
    expected = np.rint(kp.deblur(colours, PSF, channel_axis=-1))
    assert_array_equal(Image.open("out.png"), np.dstack([expected.clip(0, 255), IMAGE]))
    assert f" {np.any(expected != expected.clip(0, 255), axis=-1).sum()} pixels clipped" in printed.out


def test_fits_keeps_its_header(run):
    unit = fits.ImageHDU(IMAGE[None].astype(np.uint16), fits.Header({"CRVAL1": 12.5}), name="SCI")
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"TELESCOP": "test"})), unit]).writeto("in.fits")
    run("deblur in.fits --psf psf.csv -o out.fits")
    with fits.open("out.fits") as units:
        assert (units[0].header["TELESCOP"], units["SCI"].header["CRVAL1"]) == ("test", 12.5)
        assert_allclose(units["SCI"].data, kp.deblur(IMAGE, PSF)[None], atol=1e-8)


def test_a_warning_is_one_line(run):
    np.save("holes.npy", np.where(np.eye(40, 50), np.nan, IMAGE))
    assert run("deblur holes.npy --psf psf.csv -o out.npy").err.startswith("kronprec: warning: 40 of")


def test_a_terminal_gets_a_progress_bar(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "100%" in run("deblur image.npy --psf psf.csv -o out.npy").err


def test_replaces_a_file_only_with_force(run):
    Path("out.npy").write_text("mine")
    assert "--force" in run("deblur image.npy --psf psf.csv -o out.npy", 1).err
    assert Path("out.npy").read_text() == "mine"
    run("deblur image.npy --psf psf.csv -o out.npy --force")
    assert np.load("out.npy").shape == IMAGE.shape


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("absent.npy --psf psf.csv -o out.npy", "absent.npy: No such file"),
        ("image.npy --psf zero.npy -o out.npy", "zero.npy: the PSF is all zero"),
        ("image.npy --psf gauss:2 -o out.npy", "the models are gaussian"),
        ("image.npy --psf gaussian:-2 -o out.npy", "gaussian:-2: sigma"),
        ("image.npy --psf psf.csv -o nowhere/out.npy", "nowhere/out.npy: cannot write"),
        ("image.npy --psf psf.csv -o out.bmp", "out.bmp: cannot write the extension"),
        ("image.npy --psf psf.csv -o out.npy --plot out.xyz", "out.xyz: cannot draw"),
        ("image.npy --psf psf.csv -o out.npy --center 40,2", "outside the PSF"),
        ("stack.npy --psf psf.csv -o out.npy", "--channel-axis"),
        ("stack.npy --psf psf.csv -o out.png --channel-axis 0", "out.png: PNG holds only one"),
    ],
)
def test_bad_input_is_one_line_before_the_solve(run, monkeypatch, arguments, words):
    np.save("zero.npy", np.zeros((3, 3)))
    np.save("stack.npy", [IMAGE] * 5)
    before = set(Path().iterdir())
    monkeypatch.setattr(job, "restore", lambda *_, **__: pytest.fail("The solve began."))
    error = run(f"deblur {arguments}", 1).err
    assert words in error
    assert error.count("\n") == 1
    assert set(Path().iterdir()) == before


def test_an_interrupt_leaves_nothing(run, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(job, "restore", interrupt)
    assert run("deblur image.npy --psf psf.csv -o out.npy --plot", 130).err == "kronprec: error: interrupted\n"
    assert {path.name for path in Path().iterdir()} == {"image.npy", "psf.csv"}


def test_inspect_prints_the_weights_and_the_choice(run):
    lines = run("inspect psf.csv --shape 9,8 --boundary periodic").out.splitlines()
    matrix = blur_matrix(PSF / PSF.sum(), (9, 8), "periodic")
    weights = [float(line.split()[1]) for line in lines if line.startswith("   ")]
    assert_allclose(weights[:3], np.linalg.svd(rearranged(matrix, (9, 8), (9, 8))).S[:3], rtol=1e-5)
    assert lines[-1].startswith("Preconditioner: CirculantPreconditioner")


@pytest.mark.parametrize("command", ["", "deblur", "inspect", "demo"])
def test_help_has_examples(run, command):
    assert "example" in run(f"{command} --help").out


def test_version_and_usage_errors(run):
    assert run("--version").out == f"kronprec {kp.__version__}\n"
    assert run("deblur image.npy --psf psf.csv -o out.npy --boundary reflect", 2).err.count("\n") == 1


@pytest.mark.examples
def test_the_demo_draws_without_overwriting(run):
    Path("kronprec-demo.png").write_text("mine")
    lines = run("demo").out.splitlines()
    table = [line.rsplit(maxsplit=4) for line in lines[4:8]]
    ours, stock = (line.rsplit(maxsplit=3) for line in lines[12:14])
    assert (ours[3], 5 * int(ours[1]) < int(stock[1])) == (stock[3], True)
    none, baseline, reordering, _ = (int(row[1]) for row in table)
    assert reordering <= baseline < none / 4
    assert len({row[4] for row in table}) == 1
    assert Path("kronprec-demo.png").read_text() == "mine"
    assert Image.open("kronprec-demo-2.png").width > 500


@pytest.mark.examples
def test_the_demo_needs_no_extra():
    extras = ["matplotlib", "PIL", "tifffile", "imagecodecs", "astropy", "h5py", "dask", "skimage"]
    code = f"import sys; sys.modules.update(dict.fromkeys({extras})); from kronprec.cli import main; main()"
    printed = subprocess.run([sys.executable, "-c", code, "demo"], capture_output=True, text=True, check=True).stdout
    assert "install matplotlib" in printed


def test_priors_weights_and_repairs_are_options(run, rng):
    image, weights = IMAGE + rng.standard_normal(IMAGE.shape), rng.uniform(0.5, 2, IMAGE.shape)
    image[20, 20] = 3000
    np.save("hot.npy", image)
    np.save("weights.npy", weights)
    assert "1 of the image's pixels are hot" in run("deblur hot.npy --psf psf.csv -o repaired.npy").out
    flags = "--regularizer tv --nonnegative --noise poisson --background 3 --weights weights.npy --no-repair"
    assert run(f"deblur hot.npy --psf psf.csv -o out.npy {flags}").err == ""
    options = {"regularizer": "tv", "noise": "poisson", "background": 3, "weights": weights, "repair": False}
    assert_allclose(np.load("out.npy"), kp.deblur(image, PSF, **options))


def test_many_files_share_their_set_up_and_skip_a_bad_one(run, monkeypatch):
    for name in "ab":
        np.save(f"{name}.npy", IMAGE + (name == "b"))
    np.savetxt("c.csv", IMAGE, delimiter=",")
    Path("bad.npy").write_text("not an array")
    solvers, build = [], solver.FreeEdgeSolver
    monkeypatch.setattr(solver, "FreeEdgeSolver", lambda *arguments: solvers.append(0) or build(*arguments))
    printed = run("deblur a.npy bad.npy b.npy c.csv --psf psf.csv --damp 0.1 -o sharp", 1)
    assert (len(solvers), printed.out.count("\n"), printed.err.count("\n")) == (1, 3, 1)
    assert "bad.npy" in printed.err
    assert sorted(path.name for path in Path("sharp").iterdir()) == ["a.npy", "b.npy", "c.npy"]
    assert_allclose(np.load("sharp/b.npy"), kp.deblur(IMAGE + 1, PSF, damp=0.1))


def test_a_folder_never_replaces_an_input_or_another_result(run):
    Path("other").mkdir()
    np.save("other/image.npy", IMAGE[::-1])
    assert "would replace an input" in run("deblur image.npy --psf psf.csv -o . --force", 1).err
    assert "result of image.npy" in run("deblur image.npy other/image.npy --psf psf.csv -o sharp --force", 1).err
    assert_allclose(np.load("sharp/image.npy"), kp.deblur(IMAGE, PSF))
    assert "must name a folder" in run("deblur image.npy other/image.npy --psf psf.csv -o one.npy", 1).err


@pytest.mark.parametrize("encoding", ["ascii", "cp437", "cp1252"])
def test_everything_prints_on_a_legacy_console(encoding, monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    K = kp.BlurOperator(PSF, (9, 11))
    svd, P = kp.approximate_svd(K, 5), kp.preconditioner(K, 0.1)
    operators = [
        K,
        K.H,
        kp.VaryingBlurOperator(PSF[None, None], (9, 11)),
        kp.decompose(K),
        svd,
        svd.U,
        svd.pinv(),
        P,
        P.M,
    ]
    print([*operators, kp.preconditioned_system(K, np.ones((9, 11)), P)[0], kp.error_bounds(K, svd)])
    assert main(["inspect", "psf.csv"]) == main(["deblur", "image.npy", "--psf", "psf.csv", "-o", "σ.npy"]) == 0
    stream.seek(0)
    assert "BlurOperator" in stream.read()
