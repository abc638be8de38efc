"""A narrowband link from channel to spectral efficiency, in one graph."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import Block
from sionna.phy.channel import AWGN, ApplyFlatFadingChannel
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.mimo import LinearDetector, lmmse_equalizer
from sionna.phy.utils import ebnodb2no

from .._checks import flag, one_of, whole_number
from ..estimators.base import plain_python
from ..numerics.linalg import abs2
from ..pilots.training import SubsetSounding
from . import metrics
from .seeding import seeded
from .uncertainty import loaded, uncorrelated, with_rx_covariance


class Measurement(NamedTuple):
    """One number for each block. Spectral efficiencies are in bit/s/Hz, after pilot overhead."""

    nmse: tf.Tensor
    se: tf.Tensor
    perfect_se: tf.Tensor  # with the true channel and no pilots
    beamforming_se: tf.Tensor
    sounded_error: tf.Tensor  # squared error, summed over the sounded columns
    sounded_err_var: tf.Tensor
    predicted_error: tf.Tensor  # and over the other columns
    predicted_err_var: tf.Tensor


class Transmission(NamedTuple):
    """Data sent over each block. Symbols are ``[blocks, num_data_symbols, num_tx_ant]``."""

    b: tf.Tensor  # bits, [blocks, num_tx_ant, num_data_symbols * num_bits_per_symbol]
    b_hat: tf.Tensor
    x: tf.Tensor
    x_hat: tf.Tensor
    sinr: tf.Tensor  # [blocks, num_tx_ant], by the formula


class _Estimate(NamedTuple):
    h_hat: tf.Tensor  # [links, num_blocks, num_rx_ant, num_tx_ant]
    err_var: tf.Tensor
    active: tf.Tensor  # broadcasts to [links, num_blocks, num_active]
    state: Any = None  # of a tracker
    rx_covariance: tf.Tensor | None = None  # [links, num_blocks, num_rx_ant, num_rx_ant], if used


class MIMOLink(Block):
    """Draws a channel, sounds it, estimates it, and measures or uses the estimate.

    ``link(batch_size, ebno_db)`` returns sent and detected bits, as ``sim_ber`` expects. With a
    pooled estimator or a tracker, `batch_size` counts runs of `num_blocks` blocks, and results
    have a row for each block, run by run.

    Parameters
    ----------
    channel : callable
        Maps a batch size to ``[batch_size, num_rx_ant, num_tx_ant]``, of unit mean power.
    estimator : layer, or "perfect"
        Anything called as ``estimator(z, no)`` with an attribute `active`, or a tracker.
    coherence_length, pilot_length, pilot_power
        Channel uses of a block and of its training, and the power of each active antenna.
    snr_definition : "pilot" or "observation"
        The SNR is `pilot_power` over the noise in a channel use, or one over the noise in `z`.
        The data have the same SNR, for all streams together.
    num_blocks : int, optional
        The length of a tracker's runs; 64 by default.
    num_beams, num_bits_per_symbol, num_data_symbols : int
        Streams of `beamforming_se`; the QAM order; symbols that `transmit` sends in each block.
    use_error_covariance : bool
        Whether the LMMSE filter adds the estimate's error covariance to that of the noise. It is
        the posterior's, or for an estimator without one, the diagonal that `err_var` gives.
    """

    def __init__(
        self,
        channel: Callable[[Any], tf.Tensor],
        estimator: Any,
        *,
        coherence_length: int = 100,
        pilot_length: int | None = None,
        pilot_power: float = 1.0,
        snr_definition: str = "pilot",
        num_blocks: int | None = None,
        num_beams: int = 1,
        num_bits_per_symbol: int = 2,
        num_data_symbols: int = 16,
        use_error_covariance: bool = False,
        precision: str | None = None,
    ) -> None:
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
            self.num_blocks, num_active = self._budget(num_blocks)
            with seeded(0):
                num_tx_ant = channel(tf.constant(1)).shape[-1]
            self._sounding = SubsetSounding(
                (1, num_tx_ant), num_active, pilot_length=pilot_length, pilot_power=pilot_power,
                precision=self.precision,
            )  # fmt: skip
            pilots = self._sounding.transmitter
            length = whole_number("coherence_length", coherence_length, pilots.pilot_length)
            self.overhead, self.training_energy = pilots.pilot_length / length, pilots.energy

        qam = {"constellation_type": "qam", "num_bits_per_symbol": self._bits}
        self._source = BinarySource(precision=self.precision)
        self._mapper = Mapper(**qam, precision=self.precision)
        self._apply = ApplyFlatFadingChannel(precision=self.precision)
        self._noise = AWGN(precision=self.precision)
        self._detector = LinearDetector(
            "lmmse", "bit", "maxlog", **qam, hard_out=True, precision=self.precision
        )

    def _budget(self, num_blocks: int | None) -> tuple[int, int]:
        """Blocks in a run, and antennas that sound in each."""
        if self._tracks:
            blocks = 64 if num_blocks is None else whole_number("num_blocks", num_blocks)
            return blocks, self._estimator.num_active
        if not hasattr(self._estimator, "active"):
            raise TypeError(
                "`estimator` needs an attribute `active`: the antennas it wants sounded."
            )
        blocks, num_active = np.atleast_2d(self._estimator.active).shape
        return blocks, num_active

    def _draw(self, batch_size: int | tf.Tensor) -> tf.Tensor:
        h = tf.cast(self._channel(batch_size * self.num_blocks), self.cdtype)
        return tf.reshape(h, [-1, self.num_blocks, *h.shape[1:]])

    def _estimate(self, h: tf.Tensor, snr: tf.Tensor, state: Any = None) -> _Estimate:
        """Sound and estimate ``h [links, blocks, num_rx_ant, num_tx_ant]``."""
        if isinstance(self._estimator, str):
            return _Estimate(h, tf.zeros_like(abs2(h)), tf.zeros([0], tf.int32))
        pilots = self._sounding.transmitter
        no = pilots.pilot_power / snr
        no *= pilots.pilot_length if self._snr_definition == "observation" else 1
        if self._tracks:
            return self._track(h, no, state)
        active = np.asarray(self._estimator.active, np.int32)
        z, no = self._sounding(h, active, no)
        if active.ndim == 1:
            z = tf.reshape(z, [-1, *z.shape[2:]])
        covariance = None
        if self._uses_error:
            h_hat, err_var, covariance = with_rx_covariance(self._estimator, z, no)
            covariance = tf.reshape(
                tf.cast(covariance, self.cdtype), [-1, *h.shape[1:3], h.shape[2]]
            )
        else:
            h_hat, err_var = self._estimator(z, no)
        if tuple(h_hat.shape[-2:]) != tuple(h.shape[-2:]):
            raise ValueError(
                f"The estimator gives {h_hat.shape[-2:]} matrices for a {h.shape[-2:]} channel."
            )
        err_var = tf.broadcast_to(tf.cast(err_var, self.rdtype), tf.shape(h_hat))
        h_hat, err_var = (
            tf.reshape(x, tf.shape(h)) for x in (tf.cast(h_hat, self.cdtype), err_var)
        )
        return _Estimate(h_hat, err_var, active, rx_covariance=covariance)

    def _track(self, h: tf.Tensor, no: tf.Tensor, state: Any) -> _Estimate:
        def block(k: tf.Tensor, state: Any, logs: list[tf.TensorArray]) -> tuple:
            h_hat, err_var, after = self._estimator(
                *self._sounding(h[:, k], state.active, no), state
            )
            values = tf.cast(h_hat, self.cdtype), tf.cast(err_var, self.rdtype), state.active
            return k + 1, after, [log.write(k, x) for log, x in zip(logs, values, strict=True)]

        count = h.shape[1]
        state = (
            self._estimator.initial_state(h.shape[0] or tf.shape(h)[0]) if state is None else state
        )
        logs = [tf.TensorArray(dtype, count) for dtype in (self.cdtype, self.rdtype, tf.int32)]
        _, state, logs = tf.while_loop(
            lambda *_: True, block, (0, state, logs), maximum_iterations=count
        )
        h_hat, err_var, active = (tf.experimental.numpy.swapaxes(log.stack(), 0, 1) for log in logs)
        covariance = uncorrelated(tf.ensure_shape(err_var, h.shape)) if self._uses_error else None
        return _Estimate(h_hat, err_var, active, state, covariance)

    def _measure(self, h: tf.Tensor, estimate: _Estimate, snr: tf.Tensor) -> Measurement:
        h_hat, err_var = (tf.ensure_shape(x, h.shape) for x in estimate[:2])
        sounded = tf.reduce_sum(tf.one_hot(estimate.active, h.shape[-1], dtype=self.rdtype), -2)
        columns = [tf.reduce_sum(x, axis=-2) for x in (abs2(h_hat - h), err_var)]
        values = [
            metrics.nmse(h, h_hat),
            metrics.spectral_efficiency(
                h, h_hat, snr, overhead=self.overhead, error_covariance=estimate.rx_covariance
            ),
            metrics.spectral_efficiency(h, h, snr),
            metrics.beamforming_se(
                h, h_hat, snr, num_beams=self._num_beams, overhead=self.overhead
            ),
            *(tf.reduce_sum(x * mask, axis=-1) for mask in (sounded, 1 - sounded) for x in columns),
        ]
        return Measurement(*(tf.reshape(x, [-1]) for x in values))

    @plain_python
    def measure(self, batch_size: int | tf.Tensor, snr_db: float | tf.Tensor) -> Measurement:
        """NMSE, spectral efficiencies and error sums of new blocks."""
        return self.evaluate(self._draw(batch_size), snr_db)[0]

    @plain_python
    def evaluate(
        self, h: tf.Tensor, snr_db: float | tf.Tensor, state: Any = None
    ) -> tuple[Measurement, Any]:
        """As `measure`, on your own ``h [runs, blocks, num_rx_ant, num_tx_ant]``.

        A tracker begins from `state`, if given, and its last state is returned; otherwise None.
        """
        h, snr = tf.cast(h, self.cdtype), 10 ** (tf.cast(snr_db, self.rdtype) / 10)
        if h.shape.rank != 4:
            raise ValueError(
                f"`h` must be [runs, blocks, num_rx_ant, num_tx_ant], but is {h.shape}."
            )
        estimate = self._estimate(h, snr, state)
        return self._measure(h, estimate, snr), estimate.state

    @plain_python
    def transmit(self, batch_size: int | tf.Tensor, snr_db: float | tf.Tensor) -> Transmission:
        """Send QAM symbols from every antenna over new blocks, and detect them."""
        return self._transmit(self._draw(batch_size), 10 ** (tf.cast(snr_db, self.rdtype) / 10))

    def _transmit(self, h: tf.Tensor, snr: tf.Tensor) -> Transmission:
        num_rx, num_tx = h.shape[2:]
        estimate = self._estimate(h, snr)
        h, h_hat = (tf.reshape(x, [-1, 1, num_rx, num_tx]) for x in (h, estimate.h_hat))
        b = self._source([tf.shape(h)[0], num_tx, self._num_data_symbols * self._bits])
        x = tf.linalg.matrix_transpose(self._mapper(b))
        no = num_tx / snr
        y = self._noise(self._apply(x, h), no)
        # Sionna's equaliser returns NaN for a column of zeros, as LS gives where it saw nothing.
        usable = tf.where(tf.equal(h_hat, 0), tf.constant(1e-8, self.cdtype), h_hat)
        s = tf.cast(no * tf.eye(num_rx, batch_shape=[1, 1], dtype=self.rdtype), self.cdtype)
        if (error := estimate.rx_covariance) is not None:
            error = tf.reshape(error, [-1, 1, num_rx, num_rx])
            s += loaded(error)
        x_hat, _ = lmmse_equalizer(y, usable, s, precision=self.precision)
        b_hat = tf.transpose(self._detector(y, usable, s), [0, 2, 1, 3])
        sinr = metrics.sinr(h, usable, snr, error_covariance=error)[:, 0]
        return Transmission(b, tf.reshape(b_hat, tf.shape(b)), x, x_hat, sinr)

    @plain_python
    def call(
        self, batch_size: int | tf.Tensor, ebno_db: float | tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        h = self._draw(batch_size)
        no = ebnodb2no(ebno_db, self._bits, 1.0, precision=self.precision)
        sent = self._transmit(h, h.shape[-1] / no)
        return sent.b, sent.b_hat
