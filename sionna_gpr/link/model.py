"""A narrowband link from channel to spectral efficiency, in one graph."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from sionna.phy.channel import AWGN, ApplyFlatFadingChannel
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.mimo import LinearDetector, lmmse_equalizer
from sionna.phy.utils import ebnodb2no

from .._checks import flag, one_of, whole_number
from ..estimators.outputs import equalizable
from ..gp.beams import ANTENNAS, Beams
from ..numerics import Tensor, phy, xp
from ..numerics.linalg import abs2, as_complex
from ..numerics.shapes import fits, per_block
from ..pilots.front_end import FrontEnd
from ..pilots.training import SubsetSounding
from . import metrics
from .seeding import seeded
from .sources import draw_matrices, matrix_source
from .uncertainty import loaded, uncorrelated, with_rx_covariance


class Measurement(NamedTuple):
    """One number for each block. Spectral efficiencies are in bit/s/Hz, after pilot overhead."""

    nmse: Tensor
    se: Tensor
    perfect_se: Tensor  # with the true channel and no pilots
    beamforming_se: Tensor
    sounded_error: Tensor  # squared error, summed over the sounded columns
    sounded_err_var: Tensor
    predicted_error: Tensor  # and over the other columns
    predicted_err_var: Tensor


class Transmission(NamedTuple):
    """Data sent over each block. Symbols are ``[blocks, num_data_symbols, num_tx_ant]``."""

    b: Tensor  # bits, [blocks, num_tx_ant, num_data_symbols * num_bits_per_symbol]
    b_hat: Tensor
    x: Tensor
    x_hat: Tensor
    sinr: Tensor  # [blocks, num_tx_ant], by the formula


class _Estimate(NamedTuple):
    h_hat: Tensor  # [links, num_blocks, num_rx_ant, num_tx_ant]
    err_var: Tensor
    active: Tensor  # broadcasts to [links, num_blocks, num_active]
    state: Any = None  # of a tracker
    rx_covariance: Tensor | None = None  # [links, num_blocks, num_rx_ant, num_rx_ant], if used

    def first(self, count: int) -> _Estimate:
        active = self.active[..., :count, :] if self.active.ndim > 1 else self.active
        covariance = None if self.rx_covariance is None else self.rx_covariance[:, :count]
        h_hat, err_var = self.h_hat[:, :count], self.err_var[:, :count]
        return _Estimate(h_hat, err_var, active, self.state, covariance)


class MIMOLink(phy.Block):
    """Draws a channel, sounds it, estimates it, and measures or uses the estimate.

    ``link(batch_size, ebno_db)`` returns sent and detected bits, as ``sim_ber`` expects. With a
    pooled estimator or a tracker, `batch_size` counts runs of `num_blocks` blocks, and results
    have a row for each block, run by run. An SNR or an Eb/N0 is a number, or has the shape
    ``[runs]``, ``[runs, num_blocks]`` or ``[runs * num_blocks]``.

    Parameters
    ----------
    channel : callable, or a Sionna ``FlatFadingChannel`` or ``ChannelModel``
        A callable maps a batch size to ``[batch_size, num_rx_ant, num_tx_ant]``, of unit mean
        power. A model, such as ``TDL`` or ``CDL``, is taken as a `NarrowbandChannel`.
    estimator : layer, or "perfect"
        Anything called as ``estimator(z, no)`` with an attribute `active`, or a tracker.
    codebook, combiner : optional
        Pilots go through these, which our own layers bring with them. The data use all antennas.
    coherence_length, pilot_length, pilot_power
        Channel uses of a block and of its training, and the power of each active antenna.
    snr_definition : "pilot" or "observation"
        The SNR is `pilot_power` over the noise in a channel use, or one over the noise in `z`.
        The data have the same SNR, for all streams together.
    num_blocks : int, optional
        The length of a tracker's runs; 64 by default.
    block_period : float, optional
        Seconds from block to block of a run, in which the channel moves at its own speed. Without
        it, here or in the channel, blocks are independent.
    num_beams, num_bits_per_symbol, num_data_symbols : int
        Streams of `beamforming_se`; the QAM order; symbols that `transmit` sends in each block.
    use_error_covariance : bool
        Whether the LMMSE filter adds the estimate's error covariance to that of the noise. It is
        the posterior's, or for an estimator without one, the diagonal that `err_var` gives.
    """

    _beams = ANTENNAS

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
            self.num_blocks, num_active = self._budget(num_blocks)
            with seeded(0):
                num_tx_ant = self._draw(xp.asarray(1), num_blocks=1).shape[-1]
            if num_active > num_tx_ant:
                raise ValueError(
                    f"The estimator wants pilots from {num_active} transmit antennas, but the "
                    f"channel has {num_tx_ant}. Build both for the same arrays."
                )
            front = _front_end(estimator, codebook=codebook, combiner=combiner)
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

    def _budget(self, num_blocks: int | None) -> tuple[int, int]:
        """Blocks in a run, and antennas that sound in each."""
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
        """``[runs, blocks, num_rx_ant, num_tx_ant]``."""
        num_blocks = num_blocks or self.num_blocks
        if getattr(self._channel, "block_period", None):
            return xp.astype(cast(Any, self._channel).runs(batch_size, num_blocks), self.cdtype)
        h = draw_matrices(self._channel, batch_size * num_blocks)
        return xp.reshape(xp.astype(h, self.cdtype), [-1, num_blocks, *h.shape[1:]])

    def _snr(self, snr_db: float | Tensor, h: Tensor) -> Tensor:
        return _for_each_block(10 ** (xp.astype(snr_db, self.rdtype) / 10), h, "snr_db")

    def _estimate(self, h: Tensor, snr: Tensor, state: Any = None) -> _Estimate:
        """Sound and estimate ``h [links, blocks, num_rx_ant, num_tx_ant]``."""
        if isinstance(self._estimator, str):
            return _Estimate(h, xp.zeros_like(abs2(h)), xp.zeros([0], xp.int32))
        pilots = self._sounding.transmitter
        no = pilots.pilot_power / snr
        no = no * (pilots.pilot_length if self._snr_definition == "observation" else 1)
        if self._tracks:
            return self._track(h, no, state)
        active = xp.to_numpy(self._estimator.active).astype(np.int32)
        z, no = self._sounding(h, active, no)
        if active.ndim == 1:
            z = xp.reshape(z, [-1, *z.shape[2:]])
        if no.ndim:  # in this shape, it also suits an estimator that simply broadcasts it
            no = xp.reshape_leading(no, z, 2, [1, 1])
        covariance = None
        if self._uses_error:
            h_hat, err_var, covariance = with_rx_covariance(self._estimator, z, no)
            covariance = xp.reshape(
                xp.astype(covariance, self.cdtype), [-1, *h.shape[1:3], h.shape[2]]
            )
        else:
            h_hat, err_var = self._estimator(z, no)
        if tuple(h_hat.shape[-2:]) != tuple(h.shape[-2:]):
            raise ValueError(
                f"The estimator gives {tuple(h_hat.shape[-2:])} matrices "
                f"for a {tuple(h.shape[-2:])} channel."
            )
        err_var = xp.broadcast_to(xp.astype(err_var, self.rdtype), xp.shape(h_hat))
        h_hat, err_var = (
            xp.reshape(x, xp.shape(h)) for x in (xp.astype(h_hat, self.cdtype), err_var)
        )
        return _Estimate(h_hat, err_var, active, rx_covariance=covariance)

    def _track(self, h: Tensor, no: Tensor, state: Any) -> _Estimate:
        def block(state: Any, k: Tensor) -> tuple:
            z, no_z = self._sounding(h[:, k], state.active, no[:, k] if no.ndim else no)
            h_hat, err_var, after = self._estimator(z, no_z, state)
            return after, [*map(xp.astype, (h_hat, err_var, state.active), dtypes)]

        if state is None:
            state = self._estimator.initial_state(h.shape[0] or xp.shape(h)[0])
        dtypes = self.cdtype, self.rdtype, xp.int32
        state, logs = xp.scan(block, state, h.shape[1], dtypes)
        h_hat, err_var, active = (xp.permute_dims(x, [1, 0, *range(2, x.ndim)]) for x in logs)
        covariance = uncorrelated(xp.ensure_shape(err_var, h.shape)) if self._uses_error else None
        return _Estimate(h_hat, err_var, active, state, covariance)

    def _measure(self, h: Tensor, estimate: _Estimate, snr: Tensor) -> Measurement:
        h_hat, err_var = (xp.ensure_shape(x, h.shape) for x in estimate[:2])
        # A beam sounds a column only if it is that antenna alone.
        used = abs2(self._beams.weights(estimate.active, h.shape[-1])) > 0
        alone = xp.sum(xp.astype(used, xp.int32), axis=-1, keepdims=True) < 2
        sounded = xp.astype(xp.any(used & alone, axis=-2), self.rdtype)
        columns = [xp.sum(x, axis=-2) for x in (abs2(h_hat - h), err_var)]
        values = [
            metrics.nmse(h, h_hat),
            metrics.spectral_efficiency(
                h, h_hat, snr, overhead=self.overhead, error_covariance=estimate.rx_covariance
            ),
            metrics.spectral_efficiency(h, h, snr),
            metrics.beamforming_se(
                h, h_hat, snr, num_beams=self._num_beams, overhead=self.overhead
            ),
            *(xp.sum(x * mask, axis=-1) for mask in (sounded, 1 - sounded) for x in columns),
        ]
        return Measurement(*(xp.reshape(x, [-1]) for x in values))

    @xp.entry_point
    def measure(self, batch_size: int | Tensor, snr_db: float | Tensor) -> Measurement:
        """NMSE, spectral efficiencies and error sums of new blocks."""
        return self.evaluate(self._draw(batch_size), snr_db)[0]

    @xp.entry_point
    def evaluate(
        self, h: Tensor, snr_db: float | Tensor, state: Any = None
    ) -> tuple[Measurement, Any]:
        """As `measure`, on your own ``h [runs, blocks, num_rx_ant, num_tx_ant]``.

        A tracker begins from `state`, if given, and its last state is returned; otherwise None.
        """
        return self._evaluate(h, snr_db, state)

    @xp.entry_point
    def _evaluate(
        self, h: Tensor, snr_db: float | Tensor, state: Any, count: int | None = None
    ) -> tuple[Measurement, Any]:
        """All blocks are sounded, and the first `count` of each run measured."""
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
            h, estimate, snr = (
                h[:, :count],
                estimate.first(count),
                snr[:, :count] if snr.ndim else snr,
            )
        return self._measure(h, estimate, snr), estimate.state

    @xp.entry_point
    def transmit(self, batch_size: int | Tensor, snr_db: float | Tensor) -> Transmission:
        """Send QAM symbols from every antenna over new blocks, and detect them."""
        h = self._draw(batch_size)
        return self._transmit(h, self._snr(snr_db, h))

    def _transmit(self, h: Tensor, snr: Tensor) -> Transmission:
        num_rx, num_tx = h.shape[2:]
        estimate = self._estimate(h, snr)
        h, h_hat = (xp.reshape(x, [-1, 1, num_rx, num_tx]) for x in (h, estimate.h_hat))
        b = self._source([xp.shape(h)[0], num_tx, self._num_data_symbols * self._bits])
        x = xp.matrix_transpose(self._mapper(b))
        snr = xp.reshape(snr, [-1])
        no = num_tx / snr
        y = self._noise(self._propagate(x, h), no)
        usable, _ = equalizable(h_hat[:, 0], xp.reshape(estimate.err_var, [-1, num_rx, num_tx]))
        s = as_complex(no[:, None, None, None] * xp.eye(num_rx, self.rdtype))
        if (error := estimate.rx_covariance) is not None:
            error = xp.reshape(error, [-1, 1, num_rx, num_rx])
            s = s + loaded(error)
        received = [xp.astype(part, xp.complex128) for part in (y, usable[:, None], s)]
        x_hat, _ = lmmse_equalizer(*received, precision="double")
        b_hat = xp.permute_dims(self._detector(*received), [0, 2, 1, 3])
        return Transmission(
            b=b,
            b_hat=xp.astype(xp.reshape(b_hat, xp.shape(b)), b.dtype),
            x=x,
            x_hat=xp.astype(x_hat, self.cdtype),
            sinr=metrics.sinr(h, usable[:, None], snr, error_covariance=error)[:, 0],
        )

    @xp.entry_point
    def call(self, batch_size: int | Tensor, ebno_db: float | Tensor) -> tuple[Tensor, Tensor]:
        h = self._draw(batch_size)
        no = ebnodb2no(ebno_db, self._bits, 1.0, precision=self.precision)
        sent = self._transmit(h, _for_each_block(h.shape[-1] / no, h, "ebno_db"))
        return sent.b, sent.b_hat


def _front_end(estimator: Any, **given: Any) -> dict[str, Any]:
    """The codebook and the combiner: those of one of our layers, or else the `given` ones."""
    if not isinstance(own := getattr(estimator, "_front", None), FrontEnd):
        return given
    for name, matrix in given.items():
        if matrix is not None and not np.array_equal(
            np.ravel(xp.to_numpy(matrix)), np.ravel(getattr(own, name))
        ):
            raise ValueError(f"The estimator has another `{name}`. Give it to the estimator alone.")
    return {name: getattr(own, name) for name in given}


def _for_each_block(snr: Tensor, h: Tensor, name: str) -> Tensor:
    """A number as it is, and a value for each run or each block as ``[runs, blocks]``."""
    if not snr.ndim:
        return snr
    runs, blocks = h.shape[:2]
    if snr.ndim == 1 and snr.shape[0] != 1 and fits(snr.shape, [runs and runs * blocks]):
        snr = xp.reshape(snr, [xp.shape(h)[0], -1])  # in the order of the results
    return xp.ensure_shape(per_block(snr, h, 2, "h", name), [runs, blocks])
