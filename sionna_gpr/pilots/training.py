"""Subset-pilot training of a narrowband link, as Sionna blocks."""

from __future__ import annotations

from typing import Any

import numpy as np
from sionna.phy.channel import AWGN, ApplyFlatFadingChannel

from .._checks import positive_number, whole_number
from ..arrays import ArrayLike, Geometry
from ..gp.beams import Beams
from ..numerics import Tensor, phy, xp
from ..numerics.shapes import check_broadcast, per_block
from .front_end import FrontEnd, beam_indices, checked_matrix


class PilotTransmitter(phy.Block):
    """Sends orthogonal pilots of constant modulus (rows of a DFT matrix) from some antennas.

    Parameters
    ----------
    tx_array : a Sionna array, ``(rows, cols)``, positions, or a number of antennas
        The transmit array. Only its number of antennas matters here.
    num_active : int
        How many antennas, or beams, send pilots at once.
    pilot_length : int, optional
        Channel uses of the training; at least, and by default, `num_active`.
    pilot_power : float
        Power of each active antenna, or of each beam of unit norm. By default 1.
    codebook : [..., num_tx_ant], complex, optional
        Beams, numbered along its flattened leading axes. `active` then chooses among those.
    precision : "single" or "double", optional
        By default ``sionna.phy.config.precision``.

    Input
    -----
    active : [..., num_active], int
        The antennas or beams that send, numbered from 0. The k-th of them sends the k-th pilot.

    Output
    ------
    x : [..., pilot_length, num_tx_ant], complex
        What each antenna sends in each channel use. Silent antennas send zeros.

    Examples
    --------
    >>> from sionna_gpr import PilotTransmitter
    >>> x = PilotTransmitter((2, 2), 2, pilot_length=3)([0, 3])
    >>> tuple(x.shape)
    (3, 4)
    """

    _front = FrontEnd()  # also of a block that was pickled without one

    def __init__(
        self,
        tx_array: ArrayLike,
        num_active: int,
        *,
        pilot_length: int | None = None,
        pilot_power: float = 1.0,
        codebook: Any = None,
        precision: str | None = None,
    ) -> None:
        super().__init__(precision=precision)
        self.num_tx_ant = Geometry.of(tx_array, "tx_array").num_ant
        self._front = FrontEnd(checked_matrix(codebook, "codebook", "beam", self.num_tx_ant))
        num_ports = self._front.beams.num_ports(self.num_tx_ant)
        self.num_active = whole_number("num_active", num_active, 1, num_ports)
        length = self.num_active if pilot_length is None else pilot_length
        self.pilot_length = whole_number("pilot_length", length, self.num_active)
        self.pilot_power = positive_number("pilot_power", pilot_power)
        cycles = np.outer(range(self.pilot_length), range(self.num_active)) / self.pilot_length
        self._pilots = np.sqrt(self.pilot_power) * np.exp(-2j * np.pi * cycles)

    @property
    def energy(self) -> float:
        """The energy of one training, ``num_active * pilot_length * pilot_power``.

        With a codebook, it is multiplied by the mean squared norm of the beams.
        """
        return self.num_active * self.pilot_length * self.pilot_power * self._front.beam_power

    @xp.entry_point
    def call(self, active: Any) -> Tensor:
        active = xp.asarray(active)
        if list(active.shape[-1:]) != [self.num_active]:
            raise ValueError(
                f"`active` must have shape [..., {self.num_active}], but has {list(active.shape)}."
            )
        codebook = self._front.codebook
        if (known := xp.static_value(active)) is not None and known.size:
            beam_indices(known.reshape(-1, self.num_active), codebook, self.num_tx_ant, rank=2)
        with xp.keeping_constants(self):
            weights = xp.astype(Beams(codebook).weights(active, self.num_tx_ant), self.cdtype)
            return xp.matmul(xp.asarray(self._pilots, self.cdtype), weights)


class PilotCorrelator(phy.Block):
    """Separates the pilots of a `PilotTransmitter` into the input of an estimator.

    It correlates the received signal with each pilot, which is the least-squares estimate of the
    sounded columns of the channel.

    Parameters
    ----------
    transmitter : PilotTransmitter
        The block that sent the pilots. The correlator takes its precision too.

    Input
    -----
    y : [..., pilot_length, num_rx_ant], complex
        The received signal in each channel use of the training.
    no : float or tensor
        Noise variance of each entry of `y`.

    Output
    ------
    z : [..., num_rx_ant, num_active], complex
        The sounded columns of the channel, in the order of `active`, plus noise.
    no : float tensor, shaped like the input
        Noise variance of each entry of `z`: ``no / (pilot_length * pilot_power)``.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr import PilotCorrelator, PilotTransmitter
    >>> correlator = PilotCorrelator(PilotTransmitter((2, 2), 2, pilot_length=4))
    >>> z, no = correlator(np.ones((4, 3), np.complex64), 1.0)  # 4 symbols at 3 antennas
    >>> tuple(z.shape), float(no)
    ((3, 2), 0.25)
    """

    def __init__(self, transmitter: PilotTransmitter) -> None:
        super().__init__(precision=transmitter.precision, **phy.placed_like(transmitter))
        self._gain = transmitter.pilot_length * transmitter.pilot_power
        self._filter = transmitter._pilots.conj() / self._gain

    @xp.entry_point
    def call(self, y: Tensor, no: Any) -> tuple[Tensor, Tensor]:
        if list(y.shape[-2:-1]) != [len(self._filter)]:
            raise ValueError(
                f"`y` must have shape [..., pilot_length={len(self._filter)}, num_rx_ant], "
                f"but has {list(y.shape)}."
            )
        with xp.keeping_constants(self):
            z = xp.matmul(y, xp.asarray(self._filter, self.cdtype), transpose_a=True)
        return z, xp.asarray(no, self.rdtype) / self._gain


class SubsetSounding(phy.Block):
    """Sounds a narrowband channel from some antennas, and gives the input of an estimator.

    It chains a `PilotTransmitter`, Sionna's flat-fading and noise blocks, and a `PilotCorrelator`.
    The result is ``z = h[..., active] + noise``. Through a codebook ``F`` and a combiner ``W``, it
    is ``z = conj(W) @ (h @ F[active].T + noise)``.

    Parameters
    ----------
    tx_array : a Sionna array, ``(rows, cols)``, positions, or a number of antennas
        The transmit array. Only its number of antennas matters here.
    num_active : int
        How many antennas, or beams, send pilots at once.
    pilot_length : int, optional
        Channel uses of the training; at least, and by default, `num_active`.
    pilot_power : float
        Power of each active antenna, or of each beam of unit norm. By default 1.
    codebook : [..., num_tx_ant], complex, optional
        Beams, numbered along its flattened leading axes. `active` then chooses among those.
    combiner : [num_chains, num_rx_ant], complex, optional
        The weights of a hybrid receiver. `z` then has a row for each chain.
    precision : "single" or "double", optional
        By default ``sionna.phy.config.precision``.

    Input
    -----
    h : [..., num_rx_ant, num_tx_ant], complex
        The channel.
    active : [..., num_active], int
        The antennas or beams that send pilots, numbered from 0. Its leading axes broadcast with
        those of `h` from the right, as a pool's schedule needs.
    no : float, or a tensor over the first axes of `h`
        Noise variance at each receive antenna in each channel use.

    Output
    ------
    z : [..., num_rx_ant, num_active], complex
        The sounded columns of the channel, plus noise. With a combiner, its shape is
        ``[..., num_chains, num_active]``.
    no : float tensor
        Noise variance after correlation, ``no / (pilot_length * pilot_power)``. With a combiner,
        it is still that at an antenna, as the estimators expect.

    Examples
    --------
    >>> import numpy as np
    >>> from sionna_gpr import SubsetSounding
    >>> z, no = SubsetSounding((2, 2), 2)(np.ones((5, 3, 4), np.complex64), [0, 3], 1.0)
    >>> tuple(z.shape), float(no)
    ((5, 3, 2), 0.5)
    """

    _front = FrontEnd()  # also of a block that was pickled without one

    def __init__(
        self, tx_array: ArrayLike, num_active: int, *, combiner: Any = None, **kwargs: Any
    ) -> None:
        super().__init__(precision=kwargs.get("precision"))
        self.transmitter = PilotTransmitter(tx_array, num_active, **kwargs)
        if combiner is not None:
            matrix = checked_matrix(combiner, "combiner", "chain", np.shape(combiner)[-1])
            self._front = FrontEnd(None, matrix)
        self._correlator = PilotCorrelator(self.transmitter)
        self._channel = ApplyFlatFadingChannel(precision="double")  # which no GPU rounds
        self._noise = AWGN(precision=self.precision)

    @xp.entry_point
    def call(self, h: Tensor, active: Any, no: Any) -> tuple[Tensor, Tensor]:
        if list(h.shape[-1:]) != [self.transmitter.num_tx_ant]:
            raise ValueError(
                f"`h` must have shape [..., num_rx_ant, {self.transmitter.num_tx_ant}], "
                f"but has {list(h.shape)}."
            )
        x, no = self.transmitter(active), xp.asarray(no)
        check_broadcast("active", x.shape[:-2], "h", h.shape[:-2])
        if no.ndim:
            per_block(no, h, 2, "h")
            no = no[(None,) * (x.ndim - h.ndim)]  # for any axes that `active` adds before those
        y = self._channel(x, h[..., None, :, :])
        z, no = self._correlator(self._noise(y, no), no)
        if (combiner := self._front.combiner) is None:
            return z, no
        if h.shape[-2] != combiner.shape[1]:
            raise ValueError(
                f"`h` has {h.shape[-2]} receive antennas, but `combiner` has {combiner.shape[1]} "
                "columns. Give it a row for each chain, and a column for each antenna."
            )
        with xp.keeping_constants(self):
            return xp.matmul(xp.asarray(combiner.conj(), self.cdtype), z), no
