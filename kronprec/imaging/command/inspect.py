"""Show a PSF's Kronecker weights, and the preconditioner that `kp.preconditioner` would choose for it."""

import argparse
import warnings
from dataclasses import replace

from kronprec.imaging.command import options
from kronprec.imaging.command.psfs import read_psf, squeezed_to
from kronprec.imaging.io.files import errors_about
from kronprec.imaging.io.spectra import has_axis, with_axis
from kronprec.imaging.model import read_model
from kronprec.imaging.repairs.psf import pedestal_notes
from kronprec.inversion.objective import Objective
from kronprec.operators.base import describe
from kronprec.operators.blur import find_center
from kronprec.operators.expansion import all_terms
from kronprec.preconditioners.select import preconditioner

EXAMPLES = """\
examples:
  kronprec inspect moffat:4
  kronprec inspect psf.fits --shape 1024,1024 --boundary zero --damp 0.01"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("psf", metavar="PSF", help=options.PSF_HELP)
    parser.add_argument(
        "--shape",
        type=options.checked(options.integers),
        metavar="ROWS,COLUMNS",
        help="the image's shape (default: 256 on each axis, 64 for a volume)",
    )
    options.add_model_arguments(parser)
    options.add_table_arguments(parser)
    parser.add_argument("--damp", type=options.checked(options.damp), default=0.02, help="(default: 0.02)")


def run(arguments: argparse.Namespace) -> None:
    hints = options.hints(arguments)
    picture = read_psf(arguments.psf, hints)
    if hints.axis != () and picture.pixels.ndim == 2 and (hints.axis or has_axis(picture.pixels)):
        picture = with_axis(picture, hints)
    psf = squeezed_to(picture, len(arguments.shape) if arguments.shape else 2).pixels
    shape = arguments.shape or (256 if psf.ndim < 3 else 64,) * psf.ndim
    with errors_about(arguments.psf):
        if picture.channel_axis is not None:
            raise ValueError("the PSF is in colour or has channels; inspect one at a time")
        if len(shape) != psf.ndim:
            raise ValueError(f"the PSF has {psf.ndim} axes but --shape has {len(shape)}")
        objective = Objective(arguments.regularizer)
        model = read_model(shape, psf, objective, boundary=arguments.boundary, center=arguments.center)
        for note in (*pedestal_notes(model.psfs), *model.notes):
            warnings.warn(note, stacklevel=1)
        K = model.psfs[0].blur(shape, model.boundary)
        terms = all_terms(K.expansion().core)
        P = preconditioner(K, arguments.damp, regularizer=objective.smoothing())
        plan = replace(model, damp=arguments.damp).outline(model.psfs[0], shape)
    rank = terms.count(None, 0.0)
    print(f"PSF: {describe(psf.shape)}, centre {find_center(psf, arguments.center)}, sum {psf.sum():.6g} (scaled to 1)")
    print(f"Image: {describe(shape)}, {K.boundary} boundary")
    print(f"Kronecker rank: {rank}\n\nterm  weight     error of the sum so far")
    for index in range(min(rank, 10)):
        print(f"{index + 1:4d}  {terms.weights[index]:<9.6g}  {terms.errors[index]:.2e}")
    print(f"\ndeblur and solve would use method={plan.method!r}: {plan.why}. For pcgls or a stock solver:")
    print(f"Preconditioner: {repr(P)[1:-1]}")
