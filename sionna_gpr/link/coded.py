"""An LDPC-coded MIMO-OFDM link."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sionna.phy.channel import ApplyOFDMChannel, ChannelModel, GenerateOFDMChannel
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import (
    LinearDetector,
    RemoveNulledSubcarriers,
    ResourceGrid,
    ResourceGridMapper,
)
from sionna.phy.utils import ebnodb2no

from .._checks import one_of, positive_number, whole_number
from ..baselines.known_statistics import Covariances, JointLMMSE, least_squares, sequential_lmmse
from ..numerics import Tensor, abs2, phy, xp
from ..numerics.records import rebuildable
from ..numerics.shapes import fits, per_block
from .channels import checked_batch
from .codewords import Codewords
from .pieces import in_pieces
from .seeding import seeded
from .sources import path_source

_COVARIANCE_SLOTS = 10, 16  # batches, and their size, behind the covariances of "lmmse"


@rebuildable
class CodedTransmission(NamedTuple):
    """The data that `OFDMLink.transmit` sent in each slot, and how good the estimate was.

    Parameters
    ----------
    b : [batch_size, num_tx, num_streams_per_tx, k], float
        The ``k`` information bits of each stream.
    b_hat : [batch_size, num_tx, num_streams_per_tx, k], float
        The decoded bits.
    nmse : [batch_size], float
        The estimate's squared error over the slot's power; linear.
    reported_nmse : [batch_size], float
        The NMSE that the estimator expects: its mean `err_var` over the slot's power.

    Examples
    --------
    >>> from sionna.phy.channel.tr38901 import TDL
    >>> from sionna.phy.ofdm import ResourceGrid
    >>> from sionna_gpr.link import OFDMLink
    >>> pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    >>> grid = ResourceGrid(14, 24, 30e3, **pilots)
    >>> link = OFDMLink(grid, TDL("A", 100e-9, 3.5e9, num_rx_ant=2), "ls")
    >>> len(link.transmit(5, 20.0).nmse)
    5
    """

    b: Tensor
    b_hat: Tensor
    nmse: Tensor
    reported_nmse: Tensor


class OFDMLink(phy.Block):
    """An LDPC-coded MIMO-OFDM link to one receiver, over a channel normalised in each slot.

    Each stream sends one block of information bits in each slot. The grid may have any width,
    since a block too large for one LDPC codeword is cut into several.

    ``link(batch_size, ebno_db)`` returns sent and decoded bits, as ``sim_ber`` expects.

    Parameters
    ----------
    resource_grid : Sionna ``ResourceGrid``
        The slot and its pilots. Its precision is the link's.
    channel_model : Sionna ``ChannelModel`` or ``FlatFadingChannel``
        It must have one receiver, and a transmit antenna for each stream of the grid. A
        ``CIRDataset`` serves at any batch size.
    estimator : callable, "ls", "lmmse", "joint_lmmse" or "perfect"
        A callable is used like ``LSChannelEstimator``. "ls" is that with linear interpolation, or
        on a PUSCH grid its PUSCH version. "lmmse" is Sionna's own LMMSE estimator (order f-t-s),
        with the covariances of 160 true slots. "joint_lmmse" uses the same ones in a single step.
        "perfect" knows the true channel.
    num_bits_per_symbol : int
        The bits of each QAM symbol.
    coderate : float
        The rate of the 5G LDPC code.

    Input
    -----
    batch_size : int
        The number of slots.
    ebno_db : float or [batch_size], float
        Eb/N0 in dB, as `noise_variance` converts it.

    Output
    ------
    b : [batch_size, num_tx, num_streams_per_tx, k], float
        The ``k`` information bits of each stream.
    b_hat : [batch_size, num_tx, num_streams_per_tx, k], float
        The decoded bits.

    Examples
    --------
    >>> from sionna.phy.channel.tr38901 import TDL
    >>> from sionna.phy.ofdm import ResourceGrid
    >>> from sionna_gpr.link import OFDMLink
    >>> pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    >>> grid = ResourceGrid(14, 24, 30e3, **pilots)
    >>> link = OFDMLink(grid, TDL("A", 100e-9, 3.5e9, num_rx_ant=2), "ls")
    >>> b, b_hat = link(5, 10.0)  # as Sionna's sim_ber calls it
    >>> len(b)
    5
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        channel_model: ChannelModel,
        estimator: Callable[..., Any] | str,
        *,
        num_bits_per_symbol: int = 4,
        coderate: float = 0.5,
    ) -> None:
        super().__init__(precision=resource_grid.precision)
        grid, precision = resource_grid, {"precision": self.precision}
        self._grid, self._bits = grid, whole_number("num_bits_per_symbol", num_bits_per_symbol, 2)
        self._coderate = positive_number("coderate", coderate, below=1)
        self._model = path_source(channel_model, grid)
        self._generate = GenerateOFDMChannel(self._model, grid, normalize_channel=True, **precision)
        self._propagate = ApplyOFDMChannel(**precision)
        self._effective = RemoveNulledSubcarriers(grid, **precision)
        self._code = Codewords(int(grid.num_data_symbols) * self._bits, coderate, self.precision)
        self._source = BinarySource(**precision)
        self._mapper = Mapper("qam", self._bits, **precision)
        self._grid_mapper = ResourceGridMapper(grid, **precision)
        streams = StreamManagement(np.ones([1, grid.num_tx], int), grid.num_streams_per_tx)
        self._detector = LinearDetector(
            equalizer="lmmse",
            output="bit",
            demapping_method="maxlog",
            resource_grid=grid,
            stream_management=streams,
            constellation_type="qam",
            num_bits_per_symbol=self._bits,
            **precision,
        )
        self.estimator = (
            self._built_in_estimator(estimator) if isinstance(estimator, str) else estimator
        )

    def _built_in_estimator(self, name: str) -> Callable[..., Any] | None:
        """The estimator of this name, or None for "perfect"."""
        if one_of("estimator", name, "ls", "lmmse", "joint_lmmse", "perfect") == "perfect":
            return None
        if name == "ls":
            return least_squares(self._grid, interpolation_type="lin")
        batches, size = _COVARIANCE_SLOTS
        with seeded(1):
            covariances = Covariances.of(
                xp.to_numpy(self._effective(self._draw(size))) for _ in range(batches)
            )
        if name == "lmmse":
            return sequential_lmmse(self._grid, covariances)
        return JointLMMSE(self._grid, [covariances] * self._grid.num_tx)

    def _draw(self, batch_size: int | Tensor) -> Tensor:
        """New channels, ``[batch_size, 1, num_rx_ant, num_tx, streams, symbols, fft_size]``."""
        with in_pieces(self._model):
            h, grid = self._generate(batch_size), self._grid
        if h.shape[0] == 1:  # one channel serves a whole batch
            h = xp.repeat(h, batch_size, axis=0)
        h = checked_batch(h, batch_size, self._model)
        wanted = [1, grid.num_tx, grid.num_streams_per_tx]
        if not fits([h.shape[1], *h.shape[3:5]], wanted):
            raise ValueError(
                f"The grid has {wanted[1]} transmitters with {wanted[2]} streams each, for one "
                f"receiver, but the channel model has {h.shape[3]} with {h.shape[4]} antennas "
                f"each, and {h.shape[1]} receivers. Match `num_tx` and `num_streams_per_tx` to the "
                "model. CDL and TDL have one transmitter; for more, use UMi or UMa."
            )
        return h

    @property
    def peak_se(self) -> float:
        """Information bits per effective resource element, when no codeword is lost."""
        grid = self._grid
        bits = self._code.k * grid.num_tx * grid.num_streams_per_tx
        return float(bits / (grid.num_ofdm_symbols * grid.num_effective_subcarriers))

    @xp.entry_point
    def noise_variance(self, ebno_db: float | Tensor) -> Tensor:
        """Sionna's ``ebnodb2no`` for this link, which charges for pilots and cyclic prefix.

        Parameters
        ----------
        ebno_db : float or tensor
            Eb/N0 in dB.

        Returns
        -------
        no : tensor, float
            The noise variance of a resource element, in the shape of `ebno_db`.
        """
        return ebnodb2no(ebno_db, self._bits, self._coderate, self._grid, precision=self.precision)

    def _send(self, batch_size: int | Tensor, no: Tensor) -> tuple[Tensor, ...]:
        """The sent bits, the received grid, and the channel without its nulled subcarriers.

        The channel and the noise are drawn before the bits. So links whose pilots leave room for
        different numbers of bits still meet the same ones.
        """
        grid, h = self._grid, self._draw(batch_size)
        if no.ndim:  # only to check its shape and sign
            per_block(no, h, 6, "h", "snr_db` or `ebno_db")
        zero_signal = xp.zeros_like(h[:, 0, 0])
        noise = self._propagate(zero_signal, h, no)
        b = self._source([batch_size, grid.num_tx, grid.num_streams_per_tx, self._code.k])
        x = self._grid_mapper(self._mapper(self._code.encode(b)))
        y = self._propagate(x, h) + noise
        return b, y, self._effective(h)

    @xp.entry_point
    def transmit(self, batch_size: int | Tensor, snr_db: float | Tensor) -> CodedTransmission:
        """Send new slots, estimate their channels, and decode them.

        Parameters
        ----------
        batch_size : int
            The number of slots.
        snr_db : float or [batch_size], float
            One over the noise variance, in dB. Each stream has unit power.

        Returns
        -------
        CodedTransmission
            The sent and decoded bits, and the NMSE of each slot, ``[batch_size]``.
        """
        return self._transmit(batch_size, 10 ** (-xp.astype(snr_db, self.rdtype) / 10))

    def _transmit(self, batch_size: int | Tensor, no: Tensor) -> CodedTransmission:
        b, y, h = self._send(batch_size, no)
        perfect = h, xp.zeros([], self.rdtype)
        h_hat, err_var = perfect if self.estimator is None else self.estimator(y, no)
        err_var_of_each = xp.broadcast_to(xp.astype(err_var, self.rdtype), xp.shape(h))
        within_slot = [1, 2, 3, 4, 5, 6]
        power = xp.mean(abs2(h), axis=within_slot)
        error = xp.mean(abs2(h_hat - h), axis=within_slot)
        reported = xp.mean(err_var_of_each, axis=within_slot)
        b_hat = self._code.decode(self._detector(y, h_hat, err_var, no))
        return CodedTransmission(
            b=b, b_hat=b_hat, nmse=error / power, reported_nmse=reported / power
        )

    def call(self, batch_size: int | Tensor, ebno_db: float | Tensor) -> tuple[Tensor, ...]:
        return self._transmit(batch_size, self.noise_variance(ebno_db))[:2]
