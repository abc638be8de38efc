"""A narrowband link from channel to spectral efficiency, in one graph.

`MIMOLink` checks its input and draws the channels. `estimation` sounds and estimates them,
`streams` precodes from the estimates, `measurement` scores them, and `uncoded` detects data.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
from sionna.phy.channel import AWGN, ApplyFlatFadingChannel
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.mimo import LinearDetector
from sionna.phy.utils import ebnodb2no

from .._checks import flag, one_of, whole_number
from ..gp.beams import ANTENNAS, Beams
from ..numerics import Tensor, phy, rearrange, scaled, xp
from ..numerics.shapes import fits, per_block
from ..pilots.front_end import FrontEnd
from ..pilots.training import SubsetSounding
from .estimation import Sounded, estimate_at_once, pilot_schedule_shape, track
from .measurement import Measurement, measure_blocks
from .seeding import seeded
from .sources import draw_matrices, matrix_source
from .streams import NumStreams, checked_streams, precoded
from .uncoded import Transmission, detect

__all__ = ["MIMOLink", "Measurement", "Transmission"]  # users' pickles look for all three here


class MIMOLink(phy.Block):
    """Draws a channel, sounds it, estimates it, and measures or uses the estimate.

    ``link(batch_size, ebno_db)`` returns sent and detected bits, as ``sim_ber`` expects. On
    TensorFlow, ``tf.function(link.measure)`` is one graph.

    With a pooled estimator or a tracker, `batch_size` counts runs of `num_blocks` blocks; otherwise
    a run is one block. Results have a row for each block, run by run. An SNR or an Eb/N0 is a
    number, or has the shape ``[runs]``, ``[runs, num_blocks]`` or ``[runs * num_blocks]``.

    Parameters
    ----------
    channel : callable, or a Sionna ``FlatFadingChannel`` or ``ChannelModel``
        A callable, such as a `CDLChannel`, maps a batch size to ``[batch_size, num_rx_ant,
        num_tx_ant]``, of unit mean power. A model, such as ``TDL``, ``CDL`` or `SalehValenzuela`,
        is taken as a `NarrowbandChannel`.
    estimator : layer, or "perfect"
        Anything called as ``estimator(z, no)`` with an attribute `active`, or a tracker.
        "perfect" knows the true channel, and sends no pilots.
    num_streams : int or "best", optional
        Streams leave along the estimate's strongest right singular vectors, and share the power
        equally. "best" chooses their number for each block, from the estimate and its `err_var`.
        By default, as in the paper, every antenna sends a stream and nothing is precoded.
    coherence_length : int
        Channel uses of a block, its pilots included.
    pilot_length : int, optional
        Channel uses of a block's training; at least, and by default, one for each active antenna.
    pilot_power : float
        The power of each active antenna.
    snr_definition : "pilot" or "observation"
        The SNR is `pilot_power` over the noise in a channel use, or one over the noise in `z`.
        The data have the same SNR, for all streams together.
    num_blocks : int, optional
        The length of a tracker's runs; 64 by default. A pool's length is that of its schedule.
    block_period : float, optional
        Seconds from block to block of a run, in which the channel moves at its own speed. Without
        it, here or in the channel, blocks are independent.
    codebook : [..., num_tx_ant], optional
        Transmit beams that the pilots go through; the data use all antennas. This package's
        layers bring theirs with them, so give it only for an estimator of your own.
    combiner : [num_chains, num_rx_ant], optional
        The combiner of a hybrid receiver. Like `codebook`, it applies only to the pilots, and this
        package's layers bring theirs.
    num_beams : int
        The number of streams of `beamforming_se`.
    num_bits_per_symbol : int
        The bits of each QAM symbol.
    num_data_symbols : int
        The symbols of each stream in a block, in `transmit` and in a call.
    use_error_covariance : bool
        Whether the LMMSE filter adds the estimate's error covariance to that of the noise. It is
        the posterior's ``rx_covariance()``, or for an estimator without a posterior, the diagonal
        that `err_var` gives.
    precision : "single" or "double", optional
        By default the channel's, or else ``sionna.phy.config.precision``.

    Input
    -----
    batch_size : int
        The number of runs.
    ebno_db : float or tensor
        Eb/N0 in dB, of each stream. With "best", the power is that of all possible streams.

    Output
    ------
    b : [blocks, streams, num_data_symbols * num_bits_per_symbol], float
        The bits that were sent, where ``blocks = batch_size * num_blocks``. With "best", there is
        a row for each antenna of the smaller array, and a block with fewer streams repeats them.
    b_hat : [blocks, streams, num_data_symbols * num_bits_per_symbol], float
        The hard decisions on those bits.

    Examples
    --------
    >>> from sionna_gpr.baselines import LSEstimator
    >>> from sionna_gpr.link import MIMOLink, SalehValenzuela
    >>> link = MIMOLink(SalehValenzuela((2, 4), (2, 2)), LSEstimator((2, 4), (2, 2), range(4)))
    >>> b, b_hat = link(5, 10.0)  # as Sionna's sim_ber calls it
    >>> len(b)
    5
    """

    _beams = ANTENNAS  # also of a link with perfect knowledge, or one that was pickled without it
    _num_streams: NumStreams = None  # likewise

    def __init__(
        self,
        channel: Callable[..., Any],
        estimator: Any,
        *,
        num_streams: NumStreams = None,
        coherence_length: int = 100,
        pilot_length: int | None = None,
        pilot_power: float = 1.0,
        snr_definition: str = "pilot",
        num_blocks: int | None = None,
        block_period: float | None = None,
        codebook: Any = None,
        combiner: Any = None,
        num_beams: int = 1,
        num_bits_per_symbol: int = 2,
        num_data_symbols: int = 16,
        use_error_covariance: bool = False,
        precision: str | None = None,
    ) -> None:
        channel = matrix_source(channel, block_period)
        super().__init__(precision=precision or getattr(channel, "precision", None))
        self._channel, self._estimator = channel, estimator
        self._snr_definition = one_of("snr_definition", snr_definition, "pilot", "observation")
        self._num_beams = whole_number("num_beams", num_beams)
        self._num_data_symbols = whole_number("num_data_symbols", num_data_symbols)
        self._bits = whole_number("num_bits_per_symbol", num_bits_per_symbol, 2)
        self._uses_error = flag("use_error_covariance", use_error_covariance)
        self._tracks = hasattr(estimator, "initial_state")
        if num_blocks is not None and not self._tracks:
            raise ValueError("`num_blocks` is for a tracker; a pool's length is its schedule's.")

        self.num_blocks, self.overhead, self.training_energy = 1, 0.0, 0.0
        if num_streams is not None:
            self._num_streams = checked_streams(num_streams, *self._channel_size())
        if isinstance(estimator, str):
            one_of("estimator", estimator, "perfect")
        else:
            self.num_blocks, num_active = pilot_schedule_shape(estimator, num_blocks)
            _, num_tx_ant = self._channel_size()
            front = _front_end(estimator, codebook=codebook, combiner=combiner)
            if num_active > num_tx_ant and front["codebook"] is None:
                raise ValueError(
                    f"The estimator wants pilots from {num_active} transmit antennas, but the "
                    f"channel has {num_tx_ant}. Build both for the same arrays."
                )
            self._beams = Beams(FrontEnd.of(front["codebook"], None, 1, num_tx_ant).codebook)
            self._sounding = SubsetSounding(
                (1, num_tx_ant), num_active, pilot_length=pilot_length, pilot_power=pilot_power,
                precision=self.precision, **front,
            )  # fmt: skip
            pilots = self._sounding.transmitter
            if (length := whole_number("coherence_length", coherence_length)) < pilots.pilot_length:
                raise ValueError(
                    f"The pilots take {pilots.pilot_length} channel uses, but `coherence_length` "
                    f"is {length}. Raise it, or send fewer pilots."
                )
            self.overhead, self.training_energy = pilots.pilot_length / length, pilots.energy

        qam = {"constellation_type": "qam", "num_bits_per_symbol": self._bits}
        self._source = BinarySource(precision=self.precision)
        self._mapper = Mapper(**qam, precision=self.precision)
        self._noise = AWGN(precision=self.precision)
        # A GPU may round single-precision products, and channels of low rank need the digits.
        self._propagate = ApplyFlatFadingChannel(precision="double")
        self._detector = LinearDetector(
            "lmmse", "bit", "maxlog", **qam, hard_out=True, precision="double"
        )

    def _channel_size(self) -> tuple[int, int]:
        with seeded(0):
            num_rx_ant, num_tx_ant = self._draw(xp.asarray(1), num_blocks=1).shape[-2:]
        return num_rx_ant, num_tx_ant

    def _draw(self, batch_size: int | Tensor, num_blocks: int | None = None) -> Tensor:
        """New channels, ``[runs, num_blocks, num_rx_ant, num_tx_ant]``."""
        num_blocks = num_blocks or self.num_blocks
        if getattr(self._channel, "block_period", None):
            return xp.astype(cast(Any, self._channel).runs(batch_size, num_blocks), self.cdtype)
        h = draw_matrices(self._channel, batch_size * num_blocks)
        h = xp.astype(h, self.cdtype)
        return rearrange(h, "(run block) ... -> run block ...", block=num_blocks)

    def _snr(self, snr_db: float | Tensor, h: Tensor) -> Tensor:
        """The linear SNR, as a number or ``[runs, num_blocks]``."""
        return _for_each_block(10 ** (xp.astype(snr_db, self.rdtype) / 10), h, "snr_db")

    def _estimate(self, h: Tensor, snr: Tensor, state: Any = None) -> Sounded:
        """Sound and estimate ``h [runs, num_blocks, num_rx_ant, num_tx_ant]``."""
        if isinstance(self._estimator, str):  # "perfect"
            return Sounded.perfectly(h, snr)
        pilots = self._sounding.transmitter
        no = pilots.pilot_power / snr
        # Correlating with the pilots divides the noise by pilot_power * pilot_length.
        no = no * (pilots.pilot_length if self._snr_definition == "observation" else 1)
        method = partial(track, state=state) if self._tracks else estimate_at_once
        found = method(self._estimator, self._sounding, h, no, with_covariance=self._uses_error)
        h_hat, err_var = (xp.ensure_shape(x, h.shape) for x in (found.h_hat, found.err_var))
        return Sounded(h, found._replace(h_hat=h_hat, err_var=err_var), snr)

    @xp.entry_point
    def measure(self, batch_size: int | Tensor, snr_db: float | Tensor) -> Measurement:
        """Draw new blocks, and measure their NMSE, spectral efficiencies and error sums.

        Parameters
        ----------
        batch_size : int
            The number of runs.
        snr_db : float or tensor
            The SNR in dB: one for all blocks, for each run or for each block.

        Returns
        -------
        Measurement
            Each field is ``[batch_size * num_blocks]``.
        """
        return self.evaluate(self._draw(batch_size), snr_db)[0]

    @xp.entry_point
    def evaluate(
        self, h: Tensor, snr_db: float | Tensor, state: Any = None
    ) -> tuple[Measurement, Any]:
        """Do as `measure` does, on your own channel matrices.

        Parameters
        ----------
        h : [runs, blocks, num_rx_ant, num_tx_ant], complex
            The true channels. For a pooled estimator, a run must be as long as its schedule.
        snr_db : float or tensor
            The SNR in dB: one for all blocks, for each run or for each block.
        state : a tracker's state, optional
            Where a tracker begins; by default, from its initial state.

        Returns
        -------
        measurement : Measurement
            Each field is ``[runs * blocks]``.
        state : a tracker's state, or None
            The state after the last block. It is None for any other estimator.
        """
        sounded = self._sound(h, snr_db, state)
        return self._measure(sounded), sounded.estimate.state

    @xp.entry_point
    def _sound(
        self, h: Tensor, snr_db: float | Tensor, state: Any = None, count: int | None = None
    ) -> Sounded:
        """Sound all blocks, and keep the first `count` of each run."""
        h = xp.astype(h, self.cdtype)
        pooled = self.num_blocks > 1 and not self._tracks
        if h.ndim != 4 or (pooled and h.shape[1] != self.num_blocks):
            blocks = f"blocks={self.num_blocks}" if pooled else "blocks"
            raise ValueError(
                f"`h` must be [runs, {blocks}, num_rx_ant, num_tx_ant], but is {list(h.shape)}."
            )
        h, estimate, snr = sounded = self._estimate(h, self._snr(snr_db, h), state)
        if count is None or count >= h.shape[1]:
            return sounded
        return Sounded(h[:, :count], estimate.first(count), snr[:, :count] if snr.ndim else snr)

    @xp.entry_point
    def _measure(self, sounded: Sounded) -> Measurement:
        counts: Any = {"num_streams": self._num_streams, "num_beams": self._num_beams}
        return measure_blocks(sounded, beams=self._beams, overhead=self.overhead, **counts)

    @xp.entry_point
    def transmit(self, batch_size: int | Tensor, snr_db: float | Tensor) -> Transmission:
        """Send QAM symbols on every stream over new blocks, and detect them.

        Parameters
        ----------
        batch_size : int
            The number of runs.
        snr_db : float or tensor
            The SNR in dB: one for all blocks, for each run or for each block.

        Returns
        -------
        Transmission
            Each field's first axis has the length ``batch_size * num_blocks``.
        """
        h = self._draw(batch_size)
        return self._transmit(h, self._snr(snr_db, h))[0]

    def _transmit(self, h: Tensor, snr: Tensor) -> tuple[Transmission, Tensor]:
        """The transmission, and whether each stream is sent, ``[blocks, streams]``."""
        (h, estimate, _), used = precoded(self._estimate(h, snr), self._num_streams)
        num_rx_ant, streams = h.shape[2:]
        h = xp.reshape(h, [-1, 1, num_rx_ant, streams])  # one for all symbols of a block
        used = xp.reshape(used, [-1, streams])
        b = self._source([xp.shape(h)[0], streams, self._num_data_symbols * self._bits])
        x = xp.matrix_transpose(self._mapper(b))
        snr = xp.reshape(snr, [-1])
        no = streams / snr  # each stream has unit power, and the SNR is that of all together
        y = self._noise(self._propagate(x, h), no)
        detected = detect(self._detector, y, estimate, h=h, snr=snr, no=no)
        b_hat = xp.astype(xp.reshape(detected.b_hat, xp.shape(b)), b.dtype)
        sent = Transmission(
            b=b * used[..., None],
            b_hat=b_hat * used[..., None],
            x=scaled(x, used[:, None]),
            x_hat=scaled(xp.astype(detected.x_hat, self.cdtype), used[:, None]),
            sinr=detected.sinr * used,
        )
        return sent, used

    @xp.entry_point
    def call(self, batch_size: int | Tensor, ebno_db: float | Tensor) -> tuple[Tensor, Tensor]:
        h, chooses = self._draw(batch_size), self._num_streams == "best"
        streams = min(h.shape[-2:]) if chooses else self._num_streams or h.shape[-1]
        no = ebnodb2no(ebno_db, self._bits, 1.0, precision=self.precision)
        sent, used = self._transmit(h, _for_each_block(streams / no, h, "ebno_db"))
        if not chooses:
            return sent.b, sent.b_hat
        # Rows of zeros would dilute the bit error rate, so the streams that were sent fill them.
        # Each block begins with another one, so that none is repeated more often on average.
        in_turn = xp.arange(xp.shape(used)[0])[:, None] + xp.arange(streams)
        rows = in_turn % xp.astype(xp.sum(used, axis=-1, keepdims=True), in_turn.dtype)
        return xp.take_each(sent.b, rows, axis=1), xp.take_each(sent.b_hat, rows, axis=1)


def _front_end(estimator: Any, **given: Any) -> dict[str, Any]:
    """The codebook and the combiner: those of one of our layers, or else the `given` ones."""
    if not isinstance(front_end := getattr(estimator, "_front", None), FrontEnd):
        return given
    for name, matrix in given.items():
        if matrix is not None and not np.array_equal(
            np.ravel(xp.to_numpy(matrix)), np.ravel(getattr(front_end, name))
        ):
            raise ValueError(f"The estimator has another `{name}`. Give it to the estimator alone.")
    return {name: getattr(front_end, name) for name in given}


def _for_each_block(snr: Tensor, h: Tensor, name: str) -> Tensor:
    """Bring an SNR for each run or each block to ``[runs, blocks]``. A number stays a number."""
    if not snr.ndim:
        return snr
    runs, blocks = h.shape[:2]
    if snr.ndim == 1 and snr.shape[0] != 1 and fits(snr.shape, [runs and runs * blocks]):
        snr = xp.reshape(snr, [xp.shape(h)[0], -1])  # in the order of the results
    return xp.ensure_shape(per_block(snr, h, 2, "h", name), [runs, blocks])
