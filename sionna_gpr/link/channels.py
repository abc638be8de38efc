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
from ..numerics import Tensor, abs2, phy, xp
from ..numerics.framework import private
from .datasets import any_batch_size
from .pieces import in_pieces
from .seeding import seeded

_POWER_DRAWS = 32, 32  # batches, and their size: the mean power is then good to 0.15 dB
_RAYS = 20  # in a cluster (TR 38.901, table 7.5-3)


class NarrowbandChannel(phy.Block):
    """The response of any Sionna ``ChannelModel`` at its carrier: the sum of its paths.

    All draws are scaled by one constant, to unit mean power *over the ensemble*; single blocks
    still fade.

    Parameters
    ----------
    model : Sionna ``ChannelModel``
        A model with one transmitter and one receiver. A ``CIRDataset`` serves at any batch size.
    mean_power : float, optional
        The mean power of a coefficient before scaling. By default, 1024 draws measure it.
    block_period : float, optional
        Seconds from block to block. With it, the blocks of one call are consecutive blocks of one
        link, which moves as the model has it, and `runs` gives those of several links. Without it,
        blocks are independent.
    precision : "single" or "double", optional
        By default the model's.

    Input
    -----
    batch_size : int
        The number of blocks.

    Output
    ------
    h : [batch_size, num_rx_ant, num_tx_ant], complex
        The channel matrix of each block.

    Examples
    --------
    >>> from sionna.phy.channel.tr38901 import TDL
    >>> from sionna_gpr.link import NarrowbandChannel
    >>> channel = NarrowbandChannel(TDL("A", 100e-9, 3.5e9, num_rx_ant=2, num_tx_ant=4))
    >>> tuple(channel(5).shape)
    (5, 2, 4)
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
        """The sum of the model's paths, ``[batch_size, num_blocks, num_rx_ant, num_tx_ant]``."""
        with in_pieces(self.model, summed=True):
            a, _ = self._drawn(batch_size, num_blocks, 1 / (self.block_period or 1.0))
        if a.shape[1] not in (1, None) or a.shape[3] not in (1, None):
            raise ValueError(
                f"The channel model has {a.shape[1]} receivers and {a.shape[3]} transmitters. "
                "A narrowband link needs one of each; give the model a topology with one link."
            )
        # `a` is [batch_size, rx, rx_ant, tx, tx_ant, paths, time].
        h = xp.permute_dims(xp.sum(a[:, 0, :, 0], axis=3), [0, 3, 1, 2])
        return xp.astype(h, self.cdtype)

    @xp.entry_point
    def runs(self, batch_size: int | Tensor, num_blocks: int | Tensor) -> Tensor:
        """Draw a run of blocks for each of several independent links.

        Parameters
        ----------
        batch_size : int
            The number of links.
        num_blocks : int
            The blocks of each. They are consecutive with a `block_period`, and else independent.

        Returns
        -------
        h : [batch_size, num_blocks, num_rx_ant, num_tx_ant], complex
            The channel matrix of each block.
        """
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
    """Return `h`, after checking that the `model` drew as many blocks as it was asked for."""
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
    matches = xp.equal(xp.shape(h)[0], xp.astype(batch_size, xp.int32))
    with xp.require(matches, f"The channel model drew another number of blocks. {remedy}"):
        return h + 0


def sionnas_cdl(
    model: str,
    delay_spread: float,
    terminal: PanelArray,
    station: PanelArray,
    speed: float,
    direction: str = "uplink",
    *,
    carrier: float,
    turns: Sequence[np.ndarray] = (),
    precision: str | None = None,
) -> CDL:
    """Sionna's CDL at one `speed`, with the `orientation` of the terminal and of the station."""
    turned = [xp.asarray(x, xp.real_dtype(terminal.cdtype)) for x in turns]
    options = {"min_speed": speed, "max_speed": speed, "precision": precision, **phy.SPECIFICATION}
    return CDL(model, delay_spread, carrier, terminal, station, direction, *turned, **options)


class CDLChannel(NarrowbandChannel):
    """Sionna's CDL-A to E (TR 38.901, 7.7.1) between two Sionna arrays, at unit mean power.

    It is a `NarrowbandChannel`, whose true clusters `clusters` gives.

    Parameters
    ----------
    model : "A", "B", "C", "D" or "E"
        The CDL profile.
    rx_array, tx_array : Sionna ``AntennaArray`` or ``PanelArray``
        The receiving and the transmitting array, both built for `carrier_frequency`.
    carrier_frequency : float
        In Hz; 28 GHz by default.
    delay_spread : float
        The rms delay spread in seconds; 20 ns by default.
    direction : "downlink" or "uplink"
        In the downlink, `rx_array` is the terminal's; in the uplink, the base station's.
    rx_turn_deg, tx_turn_deg : float, or a sequence of up to 3 floats
        The rotation of each array in degrees: a bearing, or (bearing, down-tilt, slant). It counts
        from Sionna's default orientation, in which the two ends face each other.
    speed : float
        The terminal's speed in m/s, in a new random direction in each call, also upwards. It takes
        effect only with a `block_period`, here or in a link.
    block_period : float, optional
        Seconds from block to block. With it, the blocks of one call follow each other in time.
        Without it, they are independent.
    precision : "single" or "double", optional
        By default that of `rx_array`.

    Input
    -----
    batch_size : int
        The number of blocks.

    Output
    ------
    h : [batch_size, num_rx_ant, num_tx_ant], complex
        The channel matrix of each block.

    Examples
    --------
    >>> from sionna.phy.channel.tr38901 import AntennaArray
    >>> from sionna_gpr.link import CDLChannel
    >>> array = AntennaArray(2, 2, "single", "V", "38.901", 28e9)
    >>> tuple(CDLChannel("A", array, array)(5).shape)
    (5, 4, 4)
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
            orientation(rx_turn_deg, bearing=np.pi if downlink else 0.0),
            orientation(tx_turn_deg, bearing=0.0 if downlink else np.pi),
        ]
        precision = precision or rx_array.precision

        def cdl(arrays: Sequence[PanelArray]) -> CDL:
            step = 1 if downlink else -1  # so that the terminal comes first
            (terminal, station), turns = arrays[::step], orientations[::step]
            link = model, delay_spread, terminal, station, speed, direction
            return sionnas_cdl(*link, carrier=carrier_frequency, turns=turns, precision=precision)

        mean_power = mean_element_power(cdl, arrays, carrier_frequency)
        super().__init__(
            phy.with_terminals_doppler(cdl(arrays)),
            mean_power=mean_power,
            block_period=block_period,
            precision=precision,
        )
        self._arrays, self._orientations = arrays, orientations

    @xp.entry_point
    def clusters(self) -> Clusters:
        """The model's true clusters as the arrays see them, with the gain of their elements.

        Returns
        -------
        Clusters
            Each field is ``[num_clusters]``, the strongest cluster first. The powers sum to one.
        """
        cdl, line_of_sight = self.model, phy.has_line_of_sight(self.model)

        def table(name: str) -> np.ndarray:
            return xp.to_numpy(private(cdl, f"_{name}")).ravel()

        def rays(angle: str) -> np.ndarray:
            # A line of sight is a cluster whose rays all coincide.
            direct = table(f"los_{angle}").repeat(_RAYS) if line_of_sight else np.zeros(0)
            return np.r_[table(angle), direct].reshape(-1, _RAYS)

        rx = _in_array_frame(self._arrays[0], self._orientations[0], rays("zoa"), rays("aoa"))
        tx = _in_array_frame(self._arrays[1], self._orientations[1], rays("zod"), rays("aod"))
        (rx_gain, rx_angles), (tx_gain, tx_angles) = rx, tx
        power = np.r_[table("powers"), table("k_factor") if line_of_sight else []]
        power = power * rx_gain * tx_gain
        fields = power / power.sum(), *rx_angles, *tx_angles
        strongest_first = np.argsort(-power)
        return Clusters(*(xp.asarray(x[strongest_first], self.rdtype) for x in fields))


def orientation(rotation_deg: float | Sequence[float], *, bearing: float) -> np.ndarray:
    """Sionna's (bearing, down-tilt, slant) in radians, of an array rotated from a `bearing`.

    Angles that `rotation_deg` leaves out are zero. Sionna's terminal has the bearing pi.
    """
    return np.radians(np.r_[rotation_deg, 0, 0][:3]) + np.array([bearing, 0, 0])


def check_arrays(
    rx_array: PanelArray, tx_array: PanelArray, carrier_frequency: float
) -> tuple[PanelArray, PanelArray]:
    """Return both arrays, after checking that Sionna's 3GPP models can use them here."""
    for name, array in (("rx_array", rx_array), ("tx_array", tx_array)):
        if not isinstance(array, PanelArray):
            raise TypeError(
                f"A 3GPP channel needs a Sionna AntennaArray or PanelArray as `{name}`, "
                f"not {array!r}."
            )
        built_for = SPEED_OF_LIGHT / float(private(array, "_lambda_0"))
        if not np.isclose(built_for, carrier_frequency, rtol=1e-3):
            raise ValueError(
                f"`{name}` was built for {built_for / 1e9:.4g} GHz, but `carrier_frequency` is "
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
        kind = array.polarization, array.polarization_type, private(array.ant_pol1, "_pattern")
        return Antenna(*kind, carrier_frequency, precision=array.precision)

    single_antenna_model = model([one_element(array) for array in arrays])
    with seeded(0):
        paths, _ = single_antenna_model(2048, 1, 1.0)
    return float(xp.mean(xp.sum(abs2(paths), axis=5)))


def _in_array_frame(
    array: PanelArray, orientation: np.ndarray, zenith: np.ndarray, azimuth: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Summarise each cluster of rays ``[clusters, rays]`` in an array's local coordinates.

    It returns the elements' mean gain, and the four angles of one side of `Clusters`: the mean
    azimuth and elevation in degrees, and their rms spreads.
    """
    rays = np.stack(
        [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)]
    )
    x, y, z = np.tensordot(Rotation.from_euler("ZYX", orientation).as_matrix().T, rays, 1)
    local = np.arccos(np.clip(z, -1, 1)), np.arctan2(y, x)  # zenith and azimuth
    field = array.ant_pol1.field(*(xp.asarray(a, xp.real_dtype(array.cdtype)) for a in local))
    gain = np.sum([xp.to_numpy(part) ** 2 for part in field], axis=0).mean(axis=1)
    # A planar array cannot tell front from back, hence |x|.
    angles = np.degrees([np.arctan2(y, np.abs(x)), np.arcsin(np.clip(z, -1, 1))])
    return gain, [*angles.mean(axis=2), *angles.std(axis=2)]
