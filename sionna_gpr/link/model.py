"""A narrowband link from channel to spectral efficiency, in one graph.

`MIMOLink` checks its input and draws the channels. `estimation` sounds and estimates them,
`measurement` scores the estimates, and `uncoded` detects data with them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from sionna.phy.channel import AWGN, ApplyFlatFadingChannel
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.mimo import LinearDetector
from sionna.phy.utils import ebnodb2no

from .._checks import flag, one_of, whole_number
from ..gp.beams import ANTENNAS, Beams
from ..numerics import Tensor, abs2, phy, rearrange, xp
from ..numerics.shapes import fits, per_block
from ..pilots.front_end import FrontEnd
from ..pilots.training import SubsetSounding
from .estimation import Estimate as _Estimate
from .estimation import estimate_at_once, track
from .measurement import Measurement, measure_blocks
from .seeding import seeded
from .sources import draw_matrices, matrix_source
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
        The symbols that each antenna sends in a block, in `transmit` and in a call.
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
        Eb/N0 in dB, of each stream.

    Output
    ------
    b : [blocks, num_tx_ant, num_data_symbols * num_bits_per_symbol], float
        The bits that were sent, where ``blocks = batch_size * num_blocks``.
    b_hat : [blocks, num_tx_ant, num_data_symbols * num_bits_per_symbol], float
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

    def __init__(
        self,
        channel: Callable[..., Any],
        estimator: Any,
        *,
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
        if isinstance(estimator, str):
            one_of("estimator", estimator, "perfect")
        else:
            self.num_blocks, num_active = self._pilot_schedule_shape(num_blocks)
            with seeded(0):
                num_tx_ant = self._draw(xp.asarray(1), num_blocks=1).shape[-1]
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
            length = whole_number("coherence_length", coherence_length, pilots.pilot_length)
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

    def _pilot_schedule_shape(self, num_blocks: int | None) -> tuple[int, int]:
        """The number of blocks in a run, and the number of antennas that sound in each."""
        if self._tracks:
            blocks = 64 if num_blocks is None else whole_number("num_blocks", num_blocks)
            return blocks, self._estimator.num_active
        if not hasattr(self._estimator, "active"):
            raise TypeError(
                "`estimator` needs an attribute `active`: the antennas it wants sounded."
            )
        blocks, num_active = np.atleast_2d(xp.to_numpy(self._estimator.active)).shape
        return blocks, num_active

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

    def _estimate(self, h: Tensor, snr: Tensor, state: Any = None) -> _Estimate:
        """Sound and estimate ``h [runs, num_blocks, num_rx_ant, num_tx_ant]``."""
        if isinstance(self._estimator, str):  # "perfect"
            return _Estimate(
                h_hat=h, err_var=xp.zeros_like(abs2(h)), active=xp.zeros([0], xp.int32)
            )
        estimator, sounding, pilots = self._estimator, self._sounding, self._sounding.transmitter
        no = pilots.pilot_power / snr
        # Correlating with the pilots divides the noise by pilot_power * pilot_length.
        no = no * (pilots.pilot_length if self._snr_definition == "observation" else 1)
        if self._tracks:
            return track(estimator, sounding, h, no, state=state, with_covariance=self._uses_error)
        return estimate_at_once(estimator, sounding, h, no, with_covariance=self._uses_error)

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
        return self._evaluate(h, snr_db, state)

    @xp.entry_point
    def _evaluate(
        self, h: Tensor, snr_db: float | Tensor, state: Any, count: int | None = None
    ) -> tuple[Measurement, Any]:
        """Sound all blocks, and measure the first `count` of each run."""
        h = xp.astype(h, self.cdtype)
        pooled = self.num_blocks > 1 and not self._tracks
        if h.ndim != 4 or (pooled and h.shape[1] != self.num_blocks):
            blocks = f"blocks={self.num_blocks}" if pooled else "blocks"
            raise ValueError(
                f"`h` must be [runs, {blocks}, num_rx_ant, num_tx_ant], but is {list(h.shape)}."
            )
        snr = self._snr(snr_db, h)
        estimate = self._estimate(h, snr, state)
        if count is not None and count < h.shape[1]:
            h, estimate = h[:, :count], estimate.first(count)
            snr = snr[:, :count] if snr.ndim else snr
        measurement = measure_blocks(
            h, estimate, snr, beams=self._beams, overhead=self.overhead, num_beams=self._num_beams
        )
        return measurement, estimate.state

    @xp.entry_point
    def transmit(self, batch_size: int | Tensor, snr_db: float | Tensor) -> Transmission:
        """Send QAM symbols from every antenna over new blocks, and detect them.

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
        return self._transmit(h, self._snr(snr_db, h))

    def _transmit(self, h: Tensor, snr: Tensor) -> Transmission:
        num_rx_ant, num_tx_ant = h.shape[2:]
        estimate = self._estimate(h, snr)
        h = xp.reshape(h, [-1, 1, num_rx_ant, num_tx_ant])  # one for all symbols of a block
        b = self._source([xp.shape(h)[0], num_tx_ant, self._num_data_symbols * self._bits])
        x = xp.matrix_transpose(self._mapper(b))
        snr = xp.reshape(snr, [-1])
        no = num_tx_ant / snr  # each stream has unit power, and the SNR is that of all together
        y = self._noise(self._propagate(x, h), no)
        detected = detect(self._detector, y, estimate, h=h, snr=snr, no=no)
        return Transmission(
            b=b,
            b_hat=xp.astype(xp.reshape(detected.b_hat, xp.shape(b)), b.dtype),
            x=x,
            x_hat=xp.astype(detected.x_hat, self.cdtype),
            sinr=detected.sinr,
        )

    @xp.entry_point
    def call(self, batch_size: int | Tensor, ebno_db: float | Tensor) -> tuple[Tensor, Tensor]:
        h = self._draw(batch_size)
        no = ebnodb2no(ebno_db, self._bits, 1.0, precision=self.precision)
        sent = self._transmit(h, _for_each_block(h.shape[-1] / no, h, "ebno_db"))
        return sent.b, sent.b_hat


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
