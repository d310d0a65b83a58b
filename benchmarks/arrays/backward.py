"""The backward pass of `solve` in PyTorch, beside that of unrolled CG at equal accuracy."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

import kronprec as kp
from benchmarks.arrays.plain_cg import DEVICE, NormalEquations, iterates, wait
from benchmarks.harness import Row, Run, column, timed
from kronprec import gallery, plots

#: Takes b, the damp and the PSF, and returns x.
Solver = Callable[[Tensor, Tensor, Tensor], Tensor]
#: Unrolled CG's steps grow by this factor until its gradient is as accurate as ours, up to this many.
GROWTH = 1.25
MOST_STEPS = 2000


def main(run: Run) -> None:
    run.sources.add("gallery")
    side = run.pick(256, 24)
    psfs = {
        "Moffat, zero": (gallery.moffat(5.0, aspect=0.6, angle=25, shape=run.pick(21, 5)), "zero"),
        "shake, unknown": (gallery.shake(run.pick(21, 5)), "unknown"),
    }
    rows = []
    for (name, (psf, boundary)), damp in itertools.product(psfs.items(), run.pick((0.1, 0.03, 0.01), (0.2,))):
        run.progress(f"{name}, damp {damp}")
        scene = gallery.problem(psf, (side, side), scene="landscape", boundary=boundary)
        rows.append({"problem": name, "damp": damp} | _race(run, scene, boundary, damp))
    hardware = torch.cuda.get_device_name() if DEVICE == "cuda" else "the CPU"
    run.table(f"Gradients of the squared error for b, damp and the PSF, at {side}² on {hardware}", rows)
    if run.can_draw:
        lines = {title: (range(len(rows)), column(rows, title)) for title in ("MiB kept", "CG's MiB kept")}
        run.draw(plots.curves(lines, xlabel="row of the table", ylabel="MiB"))


def _race(run: Run, scene: gallery.Problem, boundary: str, damp: float) -> Row:
    shape = scene.b.shape
    truth = torch.tensor(scene.x_true, device=DEVICE)

    def ours(b: Tensor, damp: Tensor, psf: Tensor, rtol: float | None = None) -> Tensor:
        return kp.solve(kp.BlurOperator(psf, shape, boundary), b, damp, rtol=rtol).x

    def unrolled(b: Tensor, damp: Tensor, psf: Tensor, steps: int) -> Tensor:
        return next(itertools.islice(iterates(NormalEquations(psf, shape, boundary, damp), b), steps - 1, None))

    def passes(solver: Solver) -> tuple[float, float, int, list[Tensor]]:
        """Return the seconds of each pass, the bytes that PyTorch keeps between them, and the gradients."""
        leaves = [torch.tensor(np.array(each), device=DEVICE).requires_grad_() for each in (scene.b, damp, scene.K.psf)]
        kept = {}

        def keep(tensor: Tensor) -> Tensor:
            kept[tensor.data_ptr()] = tensor.nbytes
            return tensor.detach()

        with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
            forward, x = timed(lambda: (solver(*leaves), wait())[0])
        error = scene.K.crop(x) - (truth if truth.shape == shape else scene.K.crop(truth))
        backward, _ = timed(lambda: (error.square().sum().backward(), wait()))
        return forward, backward, sum(kept.values()), [leaf.grad for leaf in leaves]

    exact = passes(partial(ours, rtol=1e-12))[-1]

    def error_of(solver: Solver) -> float:
        return max(
            float((found - true).norm() / true.norm()) for found, true in zip(passes(solver)[-1], exact, strict=True)
        )

    def best(solver: Solver, rounds: int) -> tuple[float, float, float]:
        forward, backward, kept = np.min([passes(solver)[:3] for _ in range(run.pick(rounds, 1))], axis=0)
        return 1000 * forward, 1000 * backward, kept / 2**20

    error = error_of(ours)
    steps = 10
    while steps < MOST_STEPS and error_of(partial(unrolled, steps=steps)) > error:
        steps = round(GROWTH * steps)
    forward, backward, kept = best(ours, 7)
    rival_forward, rival_backward, rival_kept = best(partial(unrolled, steps=steps), 2)
    return {
        "gradient's error": error,
        "solve, ms": forward,
        "backward, ms": backward,
        "backward / solve": backward / forward,
        "MiB kept": kept,
        "CG's steps": steps if steps < MOST_STEPS else f"over {MOST_STEPS}",
        "CG's backward, ms": rival_backward,
        "CG's MiB kept": rival_kept,
        "speed-up of both passes": (rival_forward + rival_backward) / (forward + backward),
    }
