"""What every model of one block is built from, and what it offers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ...arrays import Geometry
from ...gp.beams import ANTENNAS, Beams, SensingMatrix
from ...gp.data import Pilots
from ...gp.kernels.custom import Kernel
from ...gp.kernels.kernel import BaseKernel
from ...gp.mixture import Hypothesis
from ...gp.separable import SeparableProcess
from ...gp.solvers.factor import Factor
from ...numerics import Tensor

Learned = TypeVar("Learned")


@dataclass(frozen=True, eq=False)
class Sounding:
    """The two arrays of a link, and the ports that send its pilots."""

    rx: Geometry
    tx: Geometry
    subsets: np.ndarray  # [subsets, num_active], the sets of ports that blocks are expected to use
    beams: Beams = ANTENNAS
    hops: bool = False  # whether each block may use another set; if not, there is only one

    @property
    def shape(self) -> tuple[int, int]:
        return self.rx.num_ant, self.tx.num_ant

    @property
    def hides_silent_antennas(self) -> bool:
        """Whether nothing ties a silent antenna to the others, since their places are unknown."""
        return not self.tx.known and self.beams.codebook is None

    def modelled(self) -> Sounding:
        """The part of the link that one block can say something about."""
        if not self.hides_silent_antennas:
            return self
        count = self.subsets.shape[1]
        return replace(self, tx=Geometry.of(count), subsets=np.arange(count)[None], hops=False)

    def sensing(self, active: Tensor) -> SensingMatrix:
        return self.beams.sensing(active, self.tx.num_ant)

    def process(self, rx: BaseKernel, tx: BaseKernel, sharing: int = 1) -> SeparableProcess:
        """``alpha k_rx k_tx`` on the observed and on all entries: the paper's (7) to (9).

        Antennas at unknown places are taken for a line. If the link `hops`, every transmit antenna
        counts as observed. `sharing` is that of the receive `Factor`.
        """
        rx_points, tx_points = self.rx.assumed.points("rx"), self.tx.assumed.points("tx")
        codebook, combiner = self.beams.codebook, self.beams.combiner
        receive = replace(Factor.on(rx, rx_points, rx_points), sharing=sharing)
        if combiner is not None:
            receive = receive.through(combiner[None])
        if self.hops:
            send = Factor.on(tx, tx_points, tx_points)
        elif codebook is None:
            send = Factor.on(tx, tx_points[self.subsets[0]], tx_points)
        else:
            send = Factor.on(tx, tx_points, tx_points).through(codebook[self.subsets])
        return SeparableProcess((receive, send))


@dataclass(frozen=True, kw_only=True)
class BlockSettings:
    """The arguments of `GPRChannelEstimator` that choose its model. None asks for the default."""

    learning: str = "robust"
    paths: bool | None = None
    num_starts: int = 6
    seed: int = 0
    rx_order: int | None = None  # it stays None where the user gives a kernel
    tx_order: int | None = None
    num_iterations: int | None = None
    rx_kernel: Kernel | None = None
    tx_kernel: Kernel | None = None


class BlockFit(NamedTuple, Generic[Learned]):
    """What a model finds in ``B`` blocks."""

    mean: Tensor  # [B, num_rx_ant, num_tx_ant]
    variance: Tensor  # [B, num_rx_ant, num_tx_ant]
    log_likelihood: Tensor  # [B], under the likeliest hypothesis
    kernel_log_likelihood: Tensor  # [B], the mean over the hypotheses of the separable kernel
    dof: Tensor  # [B], of the separable kernel
    power: Tensor  # [B], of the pilots. The next two fields are for pilots divided by it
    noise: Tensor  # [B], the variance that was stated or learned
    learned: Learned  # the model's own hyperparameters


class Model(Protocol[Learned]):
    """Estimates each of ``B`` blocks from its own pilots."""

    @property
    def num_variables(self) -> int:
        """How many variables its separable kernel fits to a block."""

    def fit(self, pilots: Pilots) -> BlockFit[Learned]:
        """Learn from the pilots, and estimate. Gradients reach them through the estimate alone."""

    def posterior(self, fit: BlockFit[Learned], pilots: Pilots) -> Hypothesis:
        """The whole posterior of `fit`, at unit power."""

    def hyperparameters(self, fit: BlockFit[Learned]) -> dict[str, Tensor]:
        """What was learned, in the units of the pilots. Each is ``[B, hypotheses, ...]``."""
