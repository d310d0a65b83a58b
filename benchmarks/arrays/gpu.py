"""PCGLS on a GPU, or on PyTorch's CPU, beside plain CG on PyTorch's FFTs at equal accuracy."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

import kronprec as kp
from benchmarks.arrays.plain_cg import DEVICE, NormalEquations, Replayed, wait
from benchmarks.harness import Row, Run, column, timed
from kronprec import gallery, plots

DAMPS = (1e-2, 1e-3)
#: A preconditioner that is built beforehand is chosen for this many right-hand sides.
MANY = 100
#: Plain CG is given up after this many steps.
MOST_STEPS = 12_000


def main(run: Run) -> None:
    run.sources.add("gallery")
    image = (run.pick(2048, 48),) * 2
    volume = (run.pick(256, 12),) * 3
    problems = {
        "Moffat, 21²": (gallery.moffat(5.0, aspect=0.6, angle=25, shape=run.pick(21, 5)), image, "zero"),
        "Moffat, 41²": (gallery.moffat(5.0, aspect=0.6, angle=25, shape=run.pick(41, 7)), image, "zero"),
        "shake, 31²": (gallery.shake(run.pick(31, 7)), image, "unknown"),
        "Moffat, 15³": (gallery.moffat(4.0, shape=(run.pick(15, 5),) * 3), volume, "zero"),
    }
    rows = []
    for (name, (psf, shape, boundary)), damp in itertools.product(problems.items(), run.pick(DAMPS, (0.05,))):
        run.progress(f"{name}, damp {damp}")
        label = {"problem": f"{name}, {boundary}, {shape[0]}^{len(shape)}", "damp": damp}
        rows.append(label | _race(run, psf, data(psf, shape, boundary), boundary, damp))
    hardware = torch.cuda.get_device_name() if DEVICE == "cuda" else "the CPU"
    run.table(f"Milliseconds on {hardware}, with PyTorch {torch.__version__}", rows)
    if run.can_draw:
        lines = {title: (range(len(rows)), column(rows, title)) for title in ("pcgls's speed-up", "solve's speed-up")}
        run.draw(plots.curves(lines, xlabel="row of the table", ylabel="plain CG's time over ours"))


def data(psf: np.ndarray, shape: tuple[int, ...], boundary: str) -> Tensor:
    """Return a blurred scene with 1% of noise. A small one is mirrored up to size, as a large one is slow to draw."""
    is_image = len(shape) == 2
    small = [min(side, 512 if is_image else 64) for side in shape]
    scene = gallery.landscape(small) if is_image else gallery.stars(small)
    K = kp.BlurOperator(psf, shape, boundary)
    x = np.pad(scene, [(0, side - own) for side, own in zip(K.dims, small, strict=True)], "symmetric")
    b = K @ torch.tensor(x, device=DEVICE)
    noise = torch.randn(shape, generator=torch.Generator(DEVICE).manual_seed(0), dtype=b.dtype, device=DEVICE)
    return b + 0.01 * b.square().mean().sqrt() * noise


def _race(run: Run, psf: np.ndarray, b: Tensor, boundary: str, damp: float) -> Row:
    """Race `pcgls` with a preconditioner at hand, and `solve` from the PSF on. Each has its own error to be matched."""
    shape = tuple(b.shape)

    def equations(dtype: torch.dtype) -> NormalEquations:
        return NormalEquations(torch.tensor(psf, dtype=dtype, device=DEVICE), shape, boundary, damp)

    K = kp.BlurOperator(psf, shape, boundary)
    set_up, P = timed(kp.preconditioner, K, damp, n_rhs=MANY)
    exact = kp.pcgls(K, b, P, rtol=1e-13).x
    double = equations(torch.float64)
    _check_solves(double, b, exact)
    ours = {
        "pcgls": partial(kp.pcgls, K, b, P),
        "solve": lambda: kp.solve(kp.BlurOperator(psf, shape, boundary), b, damp),
    }
    results = {label: call() for label, call in ours.items()}
    errors = {label: _distance(result.x, exact) for label, result in results.items()}

    # The rival takes the faster precision, and is told the fewest steps that reach our error.
    rivals = {}
    for name, N in ("mixed", equations(torch.float32)), ("double", double):
        rival = Replayed(N, double)
        for label, steps in _steps_to(rival, b, exact, errors).items():
            rivals[label, name, steps] = partial(rival.solve, b, steps)
    calls = ours | rivals | {"CG's set-up": lambda: (equations(torch.float32), equations(torch.float64))}
    seconds = run.best_times({label: partial(_waited_for, call) for label, call in calls.items()}, rounds=5, budget=1.5)

    row: Row = {"set-up, once": 1000 * set_up}
    for label, result in results.items():
        fastest = min((each for each in rivals if each[0] == label), key=seconds.__getitem__)
        rival_seconds = seconds[fastest] + (seconds["CG's set-up"] if label == "solve" else 0)
        name = result.plan.preconditioner.removesuffix("Preconditioner")
        row[f"{label}: steps"] = f"{result.iterations} ({name}) to {errors[label]:.0e}; CG {fastest[2]} ({fastest[1]})"
        row[label] = 1000 * seconds[label]
        row[f"CG beside {label}"] = 1000 * rival_seconds
        row[f"{label}'s speed-up"] = rival_seconds / seconds[label]
    return row


def _waited_for(call: Callable[[], object]) -> None:
    call()
    wait()


def _distance(x: Tensor, exact: Tensor) -> float:
    return float((x - exact).norm() / exact.norm())


def _check_solves(N: NormalEquations, b: Tensor, x: Tensor) -> None:
    """Make sure that both sides solve one problem."""
    padded = torch.zeros_like(N.unknown)
    N.cropped(padded).copy_(x)
    assert _distance(N.times(padded), N.rhs(b)) < 1e-10


def _steps_to(rival: Replayed, b: Tensor, exact: Tensor, errors: dict[str, float]) -> dict[str, int]:
    """Return the steps to each of these errors that is reached."""
    steps: dict[str, int] = {}
    for step, _ in enumerate(itertools.islice(rival.run(b), MOST_STEPS), start=1):
        now = _distance(rival.solution(), exact)
        steps = {label: step for label, error in errors.items() if now <= error} | steps
        if len(steps) == len(errors):
            break
    return steps
