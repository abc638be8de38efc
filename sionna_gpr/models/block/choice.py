"""Put together the model of one block that some settings ask for, once they are filled in."""

from __future__ import annotations

from collections.abc import Callable

from ...gp.kernels.kernel import BaseKernel
from ...gp.kernels.points import Points
from ...gp.kernels.priors import array_kernel, users_kernel
from ...gp.kernels.rays import Aperture
from ...pilots.placement import any_aliases
from ..paper import PaperModel, paper_kernel
from .averaged_kernel import AveragedKernel
from .interface import BlockSettings, Model, Sounding
from .paths.atoms import PathProcess
from .paths.stages import FEWEST_FOR_SHORTCUTS
from .recipe import Ensemble
from .sounded_only import SoundedOnly


def block_model(sounding: Sounding, settings: BlockSettings) -> Model:
    """The paper's model, that with our additions, or the default, which adds paths to that.

    Antennas at unknown places are tried as a line. If they do not lie on one, the white hypothesis
    wins. One block is too little to learn their covariance: that was no more accurate, and
    understated its error by half.
    """
    part = sounding.modelled()
    model: Model
    if settings.learning == "published":
        process = part.process(*_kernels(part, settings, paper_kernel))
        model = PaperModel(part, process, *_effort(settings))
    elif settings.paths:
        model = Ensemble(_averaged_kernel(part, settings), _path_process(part))
    else:
        model = _averaged_kernel(part, settings)
    return SoundedOnly(model, sounding.tx.num_ant) if sounding.hides_silent_antennas else model


def _effort(settings: BlockSettings) -> tuple[int, int, int]:
    assert settings.num_iterations is not None
    return settings.num_starts, settings.num_iterations, settings.seed


def _averaged_kernel(sounding: Sounding, settings: BlockSettings) -> AveragedKernel:
    # Up to three starts share one receive kernel. That side is observed whole, so its fit is rarely
    # ambiguous, yet it costs the most.
    divisor = next(n for n in (3, 2, 1) if settings.num_starts % n == 0)
    sharing = divisor if settings.rx_kernel is None else 1
    process = sounding.process(*_kernels(sounding, settings, array_kernel), sharing)
    stops_early = _may_stop_early(sounding, settings)
    return AveragedKernel(sounding, process, *_effort(settings), stops_early)


def _may_stop_early(sounding: Sounding, settings: BlockSettings) -> bool:
    """Whether a search at low SNR may take fewer steps.

    It may not between aliases, where only the prior decides, which takes every step. Nor may it
    without paths, so that a layer saved in format 1 keeps its results.
    """
    built_in = settings.rx_kernel is None and settings.tx_kernel is None
    enough = sounding.rx.num_ant * sounding.subsets.shape[1] >= FEWEST_FOR_SHORTCUTS
    aliased = not sounding.beams.are_antennas or any_aliases(sounding.tx, sounding.subsets)
    return bool(settings.paths) and built_in and enough and not aliased


def _kernels(
    sounding: Sounding, settings: BlockSettings, built_in: Callable[[Points, str, int], BaseKernel]
) -> tuple[BaseKernel, BaseKernel]:
    """The kernels of the two arrays: the user's, or else the `built_in` one."""

    def kernel(side: str) -> BaseKernel:
        points = getattr(sounding, side).assumed.points(side)
        if (own := getattr(settings, f"{side}_kernel")) is not None:
            return users_kernel(own, points, side)
        return built_in(points, side, getattr(settings, f"{side}_order"))

    return kernel("rx"), kernel("tx")


def _path_process(sounding: Sounding) -> PathProcess:
    """Spherical waves are tried only on an array whose places are known."""
    ends = {"rx": sounding.rx, "tx": sounding.tx}
    rx, tx = (Aperture.of(x.assumed.points(side), side, near=x.known) for side, x in ends.items())
    return PathProcess(rx, tx)
