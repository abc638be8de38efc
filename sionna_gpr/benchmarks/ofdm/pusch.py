"""PUSCH: the two-user link of NVIDIA's neural receiver (NVlabs/neural_rx), as Eb/N0 for 10% BLER.

2.14 GHz, 30 kHz, MCS 14 of table 1, DMRS type 1 on two symbols, ports 0 and 2, TPMI 2, 4 antennas.
The users see TDL-B100 at up to 400 Hz and TDL-C300 at up to 100 Hz. It has 24 resource blocks in
place of 132, which would take hours on two cores. All receivers get the same 128 slots. LMMSE is
the joint one, with each user's true covariances. Published figures are for 132 blocks.

The second table has each user's throughput in bits a resource element, with the LMMSE detector, at
equal noise. With one DMRS symbol, our layer is told the faster user's 160 Hz rms of Doppler."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sionna.phy import SPEED_OF_LIGHT, channel, mimo, nr, ofdm
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.utils import complex_normal, ebnodb2no

from ...baselines.known_statistics import Covariances, JointLMMSE, least_squares
from ...estimators.ofdm import OFDMGPRChannelEstimator
from ...link.seeding import seeded
from ...numerics import Tensor, xp
from .. import Settings

_CARRIER, _ANTENNAS, _BITS, _BATCH = 2.14e9, 4, 4, 16
_USERS = (("B100", 100e-9, 400.0), ("C300", 300e-9, 100.0))
_TARGET, _STEP_DB = 0.1, 0.5
# Read from that repository's stored results.
_PUBLISHED = {
    ("LS", "LMMSE"): 4.19,
    ("LMMSE", "K-best"): 2.43,
    ("perfect", "K-best"): 1.72,
    ("real-time network", ""): 2.95,
    ("large network", ""): 2.27,
}


class _Link:
    def __init__(self, num_blocks: int, num_dmrs: int = 2) -> None:
        configs = []
        for port in (0, 2):
            config = nr.PUSCHConfig(num_antenna_ports=2, precoding="codebook", tpmi=2)
            config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 30, num_blocks
            config.dmrs.additional_position, config.dmrs.dmrs_port_set = num_dmrs - 1, [port]
            config.tb.mcs_index, config.tb.mcs_table = 14, 1
            configs.append(config)
        self._configs, self.config = configs, configs[0]
        self.transmitter = nr.PUSCHTransmitter(configs)
        self.grid = self.transmitter.resource_grid
        sizes = {"num_rx_ant": _ANTENNAS, "num_tx_ant": 2}
        self._users = [
            channel.GenerateOFDMChannel(
                TDL(
                    model, spread, _CARRIER, max_speed=doppler * SPEED_OF_LIGHT / _CARRIER, **sizes
                ),
                self.grid,
            )
            for model, spread, doppler in _USERS
        ]

    def channels(self) -> tuple[Tensor, np.ndarray]:
        """Each antenna's channel, and each layer's."""
        h = xp.concat([generate(_BATCH) for generate in self._users], axis=3)
        layers = np.einsum("brauptf,pl->braultf", xp.to_numpy(h), self.config.precoding_matrix)
        return h, layers.astype(np.complex64)

    def batch(self) -> tuple:
        """Bits, the noiseless grid, unit noise and the layers' channel."""
        (x, b), (h, layers) = self.transmitter(_BATCH), self.channels()
        y = channel.ApplyOFDMChannel()(x, h)
        return b, y, complex_normal(y.shape), layers

    def receiver(self, detector: str) -> Callable[..., Tensor]:
        """Maps ``(y, no, h_hat, err_var)`` to bits, after 20 iterations of the decoder."""
        streams = mimo.StreamManagement(np.ones((1, 2), int), 1)
        common = self.grid, streams, "qam", _BITS
        if detector == "K-best":
            detect = ofdm.KBestDetector("bit", 2, 64, *common)
        else:
            detect = ofdm.LinearDetector("lmmse", "bit", "maxlog", *common)
        estimate: list[Tensor] = []
        # A receiver shares its transmitter's CRC, which cannot serve two graphs.
        receiver = nr.PUSCHReceiver(nr.PUSCHTransmitter(self._configs), lambda *_: estimate, detect)

        def receive(y: Tensor, no: Tensor, h_hat: Tensor, err_var: Tensor) -> Tensor:
            estimate[:] = h_hat, err_var
            return receiver(y, no)

        return xp.traced(receive)

    def estimators(self, **told: Any) -> dict[str, Any]:
        ours = partial(OFDMGPRChannelEstimator, self.grid, (1, _ANTENNAS), **told)
        return {"perfect": None, "GPR, data": ours(num_bits_per_symbol=_BITS), "GPR": ours()}

    def bler(self, batches: list, estimator: Any, receiver: Any, snr_db: float) -> float:
        no, lost = xp.asarray(10 ** (-snr_db / 10), xp.float32), []
        for b, clean, noise, h in batches:
            y = clean + float(no) ** 0.5 * noise
            h_hat, err_var = estimator(y, no) if estimator else (xp.asarray(h), 0 * no)
            b_hat = receiver(y, no, h_hat, xp.broadcast_to(err_var, h.shape))
            lost.append(xp.to_numpy(b != b_hat).any(axis=-1).mean())
        return float(np.mean(lost))


def threshold(bler: Callable[[float], float], start_db: float, least: float) -> float:
    """Where a falling `bler` crosses 10%, with its logarithm interpolated between two steps.

    The search steps from `start_db`. `least` stands for a BLER of zero.
    """
    place, excess = start_db, np.log(max(bler(start_db), least) / _TARGET)
    step = _STEP_DB if excess > 0 else -_STEP_DB
    while (beyond := np.log(max(bler(place + step), least) / _TARGET)) * excess > 0:
        place, excess = place + step, beyond
    return float(place + step * excess / (excess - beyond)) if excess else place


def tables(settings: Settings) -> Iterator[pd.DataFrame]:
    link = _Link(1 if settings.quick else 24)
    with seeded(settings.seed):
        batches = [link.batch() for _ in range(1 if settings.quick else 8)]
        draws = [link.channels()[1] for _ in range(2 if settings.quick else 20)]
    known = [Covariances.of(h[:, :, :, user, None] for h in draws) for user in (0, 1)]
    no = ebnodb2no(0.0, _BITS, float(link.config.tb.target_coderate), link.grid)
    ebno_over_snr_db = 10 * np.log10(float(no))
    estimators = link.estimators() | {
        "LMMSE": JointLMMSE(link.grid, known),
        "LS": least_squares(link.grid, interpolation_type="lin"),
    }
    found, least = {}, 0.25 / (_BATCH * len(batches))
    for detector in ("LMMSE", "K-best")[: 1 if settings.quick else 2]:
        receiver, start_db = link.receiver(detector), 2.0
        for name, estimator in estimators.items():
            curve = partial(link.bler, batches, estimator, receiver)
            first_db = start_db + (name == "LS") - ebno_over_snr_db
            found[name, detector] = threshold(curve, first_db, least) + ebno_over_snr_db
            start_db = _STEP_DB * np.round(found[name, detector] / _STEP_DB)
    rows = [
        (*key, found.get(key, np.nan), _PUBLISHED.get(key, np.nan)) for key in found | _PUBLISHED
    ]
    yield pd.DataFrame(rows, columns=["estimator", "detector", "Eb/N0 dB", "published"])
    yield pd.DataFrame([x for num_dmrs in (2, 1) for x in _throughputs(num_dmrs, settings)])


def _throughputs(num_dmrs: int, settings: Settings) -> Iterator[dict[str, float]]:
    link = _Link(1 if settings.quick else 24, num_dmrs)
    with seeded(settings.seed):
        batches = [link.batch() for _ in range(1 if settings.quick else 4)]
    estimators = link.estimators(**({"doppler_spread": 160.0} if num_dmrs == 1 else {}))
    receiver, peak = link.receiver("LMMSE"), link.config.tb_size / (14 * link.grid.fft_size)
    for snr_db in (12,) if settings.quick else (4, 6, 8, 12):
        blers = {name: link.bler(batches, x, receiver, snr_db) for name, x in estimators.items()}
        rates = {name: peak * (1 - bler) for name, bler in blers.items()}
        yield {"DMRS symbols": num_dmrs, "SNR dB": snr_db} | rates
