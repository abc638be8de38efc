"""Sionna's system-level channels, with a new user in every block."""

from __future__ import annotations

from collections.abc import Sequence

from sionna.phy.channel import ChannelModel, gen_single_sector_topology
from sionna.phy.channel.tr38901 import PanelArray, UMa, UMi

from .._checks import one_of
from ..numerics import Tensor, phy
from .channels import NarrowbandChannel, check_arrays, mean_element_power

_MODELS = {"umi": UMi, "uma": UMa}


class RandomDrops(ChannelModel):
    """UMi or UMa (TR 38.901, 7.5) with a new topology in every draw, and no path loss.

    `arrays` are those of the user and of the base station.
    """

    def __init__(
        self,
        model: str,
        arrays: Sequence[PanelArray],
        carrier_frequency: float,
        direction: str,
        *,
        num_users: int = 1,
        speed: float = 0.0,
        outdoors: bool = False,
        precision: str | None = None,
    ) -> None:
        super().__init__(precision=precision)
        self._drop = {"num_ut": num_users, "scenario": model, "precision": self.precision}
        self._drop |= phy.placed_like(self)
        self._drop |= {"min_ut_velocity": speed, "max_ut_velocity": speed}
        self._drop |= {"indoor_probability": 0.0} if outdoors else {}
        self._model = _MODELS[model](
            carrier_frequency=carrier_frequency,
            o2i_model="low",  # the loss from outdoors to indoors
            ut_array=arrays[0],
            bs_array=arrays[1],
            direction=direction,
            enable_pathloss=False,
            enable_shadow_fading=False,
            precision=self.precision,
            **phy.SPECIFICATION,
        )
        phy.with_terminals_doppler(self._model)

    def __call__(
        self, batch_size: int | Tensor, num_time_steps: int, sampling_frequency: float
    ) -> tuple[Tensor, Tensor]:
        phy.set_topology(self._model, gen_single_sector_topology(batch_size, **self._drop))
        return self._model(num_time_steps, sampling_frequency)


class UrbanChannel(NarrowbandChannel):
    """Sionna's UMi or UMa (TR 38.901, 7.5) between two Sionna arrays, at unit mean power.

    It is a `NarrowbandChannel` in which every block has a new user, dropped in one sector with a
    random orientation. Path loss and shadow fading are off, but the elements' gains still make
    some blocks much weaker than others.

    Parameters
    ----------
    model : "umi" or "uma"
        The urban micro-cell or macro-cell.
    rx_array, tx_array : Sionna ``AntennaArray`` or ``PanelArray``
        The receiving and the transmitting array, both built for `carrier_frequency`.
    carrier_frequency : float
        In Hz; 28 GHz by default.
    direction : "downlink" or "uplink"
        In the downlink, `rx_array` is the terminal's; in the uplink, the base station's.
    speed : float
        The user's speed in m/s. It takes effect only with a `block_period`, here or in a link.
    block_period : float, optional
        Seconds from block to block. With it, the blocks of one call are those of one moving user.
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
    >>> from sionna_gpr.link import UrbanChannel
    >>> array = AntennaArray(2, 2, "single", "V", "38.901", 28e9)
    >>> tuple(UrbanChannel("umi", array, array)(5).shape)
    (5, 4, 4)
    """

    def __init__(
        self,
        model: str,
        rx_array: PanelArray,
        tx_array: PanelArray,
        *,
        carrier_frequency: float = 28e9,
        direction: str = "downlink",
        speed: float = 0.0,
        block_period: float | None = None,
        precision: str | None = None,
    ) -> None:
        one_of("model", model, *_MODELS)
        downlink = one_of("direction", direction, "downlink", "uplink") == "downlink"
        arrays = check_arrays(rx_array, tx_array, carrier_frequency)
        precision = precision or rx_array.precision

        def drops(arrays: Sequence[PanelArray]) -> RandomDrops:
            user_first = arrays[:: 1 if downlink else -1]
            return RandomDrops(
                model, user_first, carrier_frequency, direction, speed=speed, precision=precision
            )

        mean_power = mean_element_power(drops, arrays, carrier_frequency)
        super().__init__(
            drops(arrays), mean_power=mean_power, block_period=block_period, precision=precision
        )
