"""Narrowband channel matrices from Sionna's channel models."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.spatial.transform import Rotation
from sionna.phy import SPEED_OF_LIGHT
from sionna.phy.channel import ChannelModel
from sionna.phy.channel.tr38901 import CDL, Antenna, PanelArray

from .._checks import one_of, positive_number
from ..estimators.clusters import Clusters
from ..numerics import Tensor, phy, xp
from ..numerics.linalg import abs2
from .datasets import any_batch_size
from .pieces import in_pieces
from .seeding import seeded

_POWER_DRAWS = 32, 32  # batches, and their size: the mean power is then good to 0.15 dB
_RAYS = 20  # in a cluster (TR 38.901, table 7.5-3)


class NarrowbandChannel(phy.Block):
    """The response of any Sionna ``ChannelModel`` at its carrier: the sum of its paths.

    All draws are scaled by one constant, to unit mean power *over the ensemble*; single blocks
    still fade. Unless `mean_power` gives the model's own, 1024 draws measure it.

    Blocks are independent. With a `block_period` in seconds, those of one call are instead
    consecutive blocks of one link, which moves as the model has it.

    Input
    -----
    batch_size : int

    Output
    ------
    h : [batch_size, num_rx_ant, num_tx_ant], complex
    """

    block_period: float | None = None  # also of a block that was pickled without one

    def __init__(
        self,
        model: ChannelModel,
        *,
        mean_power: float | None = None,
        block_period: float | None = None,
        precision: str | None = None,
    ) -> None:
        super().__init__(
            precision=precision or getattr(model, "precision", None), **phy.placed_like(model)
        )
        self.model, self._drawn = model, any_batch_size(model)
        if block_period is not None:
            block_period = positive_number("block_period", block_period)
        self.block_period = block_period
        if mean_power is None:
            batches, size = _POWER_DRAWS
            with seeded(0):
                powers = [xp.mean(abs2(self._unscaled(size))) for _ in range(batches)]
            mean_power = float(xp.mean(xp.stack(powers)))
        self.mean_power = positive_number("mean_power", mean_power)

    def _unscaled(self, batch_size: int | Tensor, num_blocks: int | Tensor = 1) -> Tensor:
        """``[links, blocks, num_rx_ant, num_tx_ant]``."""
        with in_pieces(self.model, summed=True):
            a, _ = self._drawn(batch_size, num_blocks, 1 / (self.block_period or 1.0))
        if a.shape[1] not in (1, None) or a.shape[3] not in (1, None):
            raise ValueError(
                f"The channel model has {a.shape[1]} receivers and {a.shape[3]} transmitters. "
                "A narrowband link needs one of each; give the model a topology with one link."
            )
        h = xp.permute_dims(xp.sum(a[:, 0, :, 0], axis=3), [0, 3, 1, 2])
        return xp.astype(h, self.cdtype)

    @xp.entry_point
    def runs(self, batch_size: int | Tensor, num_blocks: int | Tensor) -> Tensor:
        """Blocks of independent links, ``[batch_size, num_blocks, num_rx_ant, num_tx_ant]``."""
        if self.block_period is None:
            h = self(batch_size * num_blocks)
            return xp.reshape(h, [batch_size, num_blocks, *h.shape[1:]])
        h = self._unscaled(batch_size, xp.as_size(num_blocks)) * self.mean_power**-0.5
        return checked_batch(h, batch_size, self.model)

    def call(self, batch_size: int | Tensor) -> Tensor:
        if self.block_period is not None:
            return self.runs(1, batch_size)[0]
        h = self._unscaled(batch_size)[:, 0] * self.mean_power**-0.5
        return checked_batch(h, batch_size, self.model)


def checked_batch(h: Tensor, batch_size: int | Tensor, model: ChannelModel) -> Tensor:
    """`h`, if the `model` drew as many blocks as it was asked for."""
    remedy = "Its first argument, `batch_size`, must decide that number."
    if hasattr(model, "set_topology"):
        remedy = (
            "UMi, UMa and RMa take their batch size from the topology: set one of that size, or "
            "use `UrbanChannel`."
        )
    wanted = xp.static_value(xp.asarray(batch_size))
    if wanted is not None and h.shape[0] is not None:
        if h.shape[0] != wanted:
            raise ValueError(
                f"The channel model drew {h.shape[0]} blocks when asked for {wanted}. {remedy}"
            )
        return h
    right = xp.equal(xp.shape(h)[0], xp.astype(batch_size, xp.int32))
    with xp.require(right, f"The channel model drew another number of blocks. {remedy}"):
        return h + 0


class CDLChannel(NarrowbandChannel):
    """Sionna's CDL-A to E (TR 38.901, 7.7.1) between two Sionna arrays, at unit mean power.

    `rx_turn_deg` and `tx_turn_deg` turn an array from Sionna's default orientation, in which the
    two ends face each other: a bearing, or (bearing, down-tilt, slant).

    With a `block_period` in seconds, the blocks of one call follow each other in time. The terminal
    then moves at `speed` in m/s, in a new random direction in each call.
    """

    def __init__(
        self,
        model: str,
        rx_array: PanelArray,
        tx_array: PanelArray,
        *,
        carrier_frequency: float = 28e9,
        delay_spread: float = 20e-9,
        direction: str = "downlink",
        rx_turn_deg: float | Sequence[float] = 0.0,
        tx_turn_deg: float | Sequence[float] = 0.0,
        speed: float = 0.0,
        block_period: float | None = None,
        precision: str | None = None,
    ) -> None:
        one_of("model", model, *"ABCDE")
        downlink = one_of("direction", direction, "downlink", "uplink") == "downlink"
        arrays = check_arrays(rx_array, tx_array, carrier_frequency)
        if max(np.size(rx_turn_deg), np.size(tx_turn_deg)) > 3:
            raise ValueError("A turn is a bearing, or (bearing, down-tilt, slant), for all blocks.")
        orientations = [
            np.radians(np.r_[turn, 0, 0][:3]) + np.array([np.pi * is_terminal, 0, 0])
            for turn, is_terminal in ((rx_turn_deg, downlink), (tx_turn_deg, not downlink))
        ]
        precision = precision or rx_array.precision

        def cdl(arrays: Sequence[PanelArray]) -> CDL:
            order = slice(None, None, 1 if downlink else -1)  # terminal first
            ut, bs = (xp.asarray(x, xp.real_dtype(arrays[0].cdtype)) for x in orientations[order])
            return CDL(
                model, delay_spread, carrier_frequency, *arrays[order], direction, ut, bs,
                min_speed=speed, max_speed=speed, precision=precision, **phy.SPECIFICATION,
            )  # fmt: skip

        mean_power = mean_element_power(cdl, arrays, carrier_frequency)
        super().__init__(
            cdl(arrays), mean_power=mean_power, block_period=block_period, precision=precision
        )
        self._arrays, self._orientations = arrays, orientations

    @xp.entry_point
    def clusters(self) -> Clusters:
        """The model's clusters as the arrays see them, with the gain of their elements."""
        cdl, line_of_sight = self.model, phy.has_line_of_sight(self.model)

        def table(name: str) -> np.ndarray:
            return xp.to_numpy(getattr(cdl, f"_{name}")).ravel()

        def rays(angle: str) -> np.ndarray:
            # A line of sight is a cluster whose rays all coincide.
            direct = table(f"los_{angle}").repeat(_RAYS) if line_of_sight else np.zeros(0)
            return np.r_[table(angle), direct].reshape(-1, _RAYS)

        columns = [
            _seen_by(self._arrays[side], self._orientations[side], *map(rays, angles))
            for side, angles in enumerate((("zoa", "aoa"), ("zod", "aod")))
        ]
        power = np.r_[table("powers"), table("k_factor") if line_of_sight else []]
        power = power * columns[0][0] * columns[1][0]
        fields = power / power.sum(), *columns[0][1:], *columns[1][1:]
        return Clusters(*(xp.asarray(x[np.argsort(-power)], self.rdtype) for x in fields))


def check_arrays(
    rx_array: PanelArray, tx_array: PanelArray, carrier_frequency: float
) -> tuple[PanelArray, PanelArray]:
    """The two arrays, if Sionna's 3GPP models can use them at this frequency."""
    for name, array in (("rx_array", rx_array), ("tx_array", tx_array)):
        if not isinstance(array, PanelArray):
            raise TypeError(
                f"A 3GPP channel needs a Sionna AntennaArray or PanelArray as `{name}`, "
                f"not {array!r}."
            )
        own = SPEED_OF_LIGHT / float(array._lambda_0)
        if not np.isclose(own, carrier_frequency, rtol=1e-3):
            raise ValueError(
                f"`{name}` was built for {own / 1e9:.4g} GHz, but `carrier_frequency` is "
                f"{carrier_frequency / 1e9:.4g} GHz. Give both the same frequency."
            )
    return rx_array, tx_array


def mean_element_power(
    model: Callable[[Sequence[PanelArray]], ChannelModel],
    arrays: Sequence[PanelArray],
    carrier_frequency: float,
) -> float:
    """The mean power of ``model(arrays)``. It is the same for all elements, so one measures it."""

    def one_element(array: PanelArray) -> Antenna:
        kind = array.polarization, array.polarization_type, array.ant_pol1._pattern
        return Antenna(*kind, carrier_frequency, precision=array.precision)

    twin = model([one_element(array) for array in arrays])
    with seeded(0):
        paths, _ = twin(2048, 1, 1.0)
    return float(xp.mean(xp.sum(abs2(paths), axis=5)))


def _seen_by(
    array: PanelArray, orientation: np.ndarray, zenith: np.ndarray, azimuth: np.ndarray
) -> list[np.ndarray]:
    """Gain, azimuth, elevation and their spreads of rays ``[clusters, rays]``, in its frame."""
    rays = np.stack(
        [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)]
    )
    x, y, z = np.tensordot(Rotation.from_euler("ZYX", orientation).as_matrix().T, rays, 1)
    local = np.arccos(np.clip(z, -1, 1)), np.arctan2(y, x)
    field = array.ant_pol1.field(*(xp.asarray(a, xp.real_dtype(array.cdtype)) for a in local))
    gain = np.sum([xp.to_numpy(part) ** 2 for part in field], axis=0).mean(axis=1)
    angles = np.degrees([np.arctan2(y, np.abs(x)), np.arcsin(np.clip(z, -1, 1))])
    return [gain, *angles.mean(axis=2), *angles.std(axis=2)]
