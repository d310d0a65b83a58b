"""PCGLS on a GPU, or on PyTorch's CPU, beside plain CG on PyTorch's FFTs at equal accuracy."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

import kronprec as kp
from benchmarks.arrays.plain_cg import DEVICE, NormalEquations, Replayed, iterates, wait
from benchmarks.harness import Row, Run, column
from kronprec import gallery, plots

DAMPS = (1e-2, 1e-3)
#: Plain CG in one precision is given up after this many steps.
MOST_STEPS = 12_000


def main(run: Run) -> None:
    run.sources.add("gallery")
    image = (run.pick(2048, 48),) * 2
    volume = (run.pick(256, 12),) * 3
    problems = {
        "Moffat": (gallery.moffat(5.0, aspect=0.6, angle=25, shape=run.pick(41, 7)), image, "zero"),
        "shake": (gallery.shake(run.pick(31, 7)), image, "unknown"),
        "Moffat volume": (gallery.moffat(4.0, shape=(run.pick(15, 5),) * 3), volume, "zero"),
    }
    rows = []
    for (name, (psf, shape, boundary)), damp in itertools.product(problems.items(), run.pick(DAMPS, (0.05,))):
        run.progress(f"{name}, damp {damp}")
        label = {"problem": f"{name}, {boundary}, {shape[0]}^{len(shape)}", "damp": damp}
        rows.append(label | _race(run, psf, data(psf, shape, boundary), boundary, damp))
    hardware = torch.cuda.get_device_name() if DEVICE == "cuda" else "the CPU"
    run.table(f"Milliseconds on {hardware}, with PyTorch {torch.__version__}", rows)
    if run.can_draw:
        lines = {title: (range(len(rows)), column(rows, title)) for title in ("speed-up", "with set-up")}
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
    shape = tuple(b.shape)

    def set_up() -> tuple[kp.BlurOperator, kp.Preconditioner]:
        K = kp.BlurOperator(psf, shape, boundary)
        return K, kp.preconditioner(K, damp)

    def equations(dtype: torch.dtype) -> NormalEquations:
        return NormalEquations(torch.tensor(psf, dtype=dtype, device=DEVICE), shape, boundary, damp)

    def from_scratch() -> None:
        K, P = set_up()
        kp.pcgls(K, b, P)

    K, P = set_up()
    ours = kp.pcgls(K, b, P)
    exact = kp.pcgls(K, b, P, rtol=1e-12).x
    _check_solves(equations(torch.float64), b, exact)
    error = _distance(ours.x, exact)
    calls: dict[str, Callable[[], object]] = {
        "ours": partial(kp.pcgls, K, b, P),
        "ours with set-up": from_scratch,
        "solve": lambda: kp.solve(kp.BlurOperator(psf, shape, boundary), b, damp),
    }
    # The rival takes the faster precision, and is told the fewest steps that reach our error.
    for dtype in torch.float32, torch.float64:
        steps = _steps_to(equations(dtype), b.to(dtype), exact, error)
        if steps:
            calls["CG"] = partial(Replayed(equations(dtype)).solve, b.to(dtype), steps)
            calls["CG's set-up"] = partial(equations, dtype)
            break
    seconds = run.best_times({label: partial(_waited_for, call) for label, call in calls.items()}, rounds=5, budget=2)
    rival = seconds.get("CG", np.inf)
    with_set_up = min(seconds["ours with set-up"], seconds["solve"])
    return {
        "preconditioner": ours.plan.preconditioner.removesuffix("Preconditioner"),
        "error": error,
        "steps": ours.iterations,
        "CG's steps": f"{steps or 'too many'}, {dtype}".replace("torch.", ""),
        **{label: 1000 * seconds[label] for label in ("ours", "ours with set-up", "solve")},
        "CG": 1000 * rival,
        "speed-up": rival / seconds["ours"],
        "with set-up": (rival + seconds.get("CG's set-up", 0)) / with_set_up,
    }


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


def _steps_to(N: NormalEquations, b: Tensor, exact: Tensor, error: float) -> int | None:
    """Return the steps to this error, or None if the precision stops CG short of it."""
    least = np.inf
    least_at = 0
    for step, x in enumerate(itertools.islice(iterates(N, b), MOST_STEPS), start=1):
        now = _distance(x, exact)
        if now <= error:
            return step
        if now < 0.99 * least:
            least = now
            least_at = step
        if step > 1.5 * least_at + 50:
            break
    return None
