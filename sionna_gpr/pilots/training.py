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
    num_active : int
    pilot_length : int, optional
        Channel uses of the training; at least, and by default, `num_active`.
    pilot_power : float
        Power of each active antenna, or of each beam of unit norm.
    codebook : [..., num_tx_ant], optional
        Beams, numbered along its flattened leading axes. `active` then chooses among those.

    Input
    -----
    active : [..., num_active], int

    Output
    ------
    x : [..., pilot_length, num_tx_ant], complex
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
        self.num_active = whole_number("num_active", num_active, 1, self.num_tx_ant)
        self._front = FrontEnd(checked_matrix(codebook, "codebook", "beam", self.num_tx_ant))
        length = self.num_active if pilot_length is None else pilot_length
        self.pilot_length = whole_number("pilot_length", length, self.num_active)
        self.pilot_power = positive_number("pilot_power", pilot_power)
        turns = np.outer(range(self.pilot_length), range(self.num_active)) / self.pilot_length
        self._pilots = np.sqrt(self.pilot_power) * np.exp(-2j * np.pi * turns)

    @property
    def energy(self) -> float:
        """The energy of one training, over all antennas and channel uses, for average beams."""
        return self.num_active * self.pilot_length * self.pilot_power * self._front.beam_power

    @xp.entry_point
    def call(self, active: Any) -> Tensor:
        active = xp.asarray(active)
        if list(active.shape[-1:]) != [self.num_active]:
            raise ValueError(
                f"`active` must have shape [..., {self.num_active}], but has {list(active.shape)}."
            )
        book = self._front.codebook
        if (known := xp.static_value(active)) is not None and known.size:
            beam_indices(known.reshape(-1, self.num_active), book, self.num_tx_ant, "active", 2)
        with xp.keeping_constants(self):
            weights = xp.astype(Beams(book).weights(active, self.num_tx_ant), self.cdtype)
            return xp.matmul(xp.asarray(self._pilots, self.cdtype), weights)


class PilotCorrelator(phy.Block):
    """Separates the pilots of a `PilotTransmitter` into the input of an estimator.

    Input
    -----
    y : [..., pilot_length, num_rx_ant], complex
    no : float or tensor
        Noise variance of each entry of `y`.

    Output
    ------
    z : [..., num_rx_ant, num_active], complex
    no : like the input
        Noise variance of each entry of `z`: ``no / (pilot_length * pilot_power)``.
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
    """A `PilotTransmitter`, Sionna's flat-fading and noise blocks, and a `PilotCorrelator`.

    The parameters are the transmitter's, and the output is the correlator's. With a ``combiner
    [num_chains, num_rx_ant]``, it is ``conj(combiner) @ z``, and `no` is still that at an antenna.

    Input
    -----
    h : [..., num_rx_ant, num_tx_ant], complex
    active : [..., num_active], int
        Its leading axes broadcast with those of `h` from the right, as a pool's schedule needs.
    no : float, or a tensor over the first axes of `h`
        Noise variance at each receive antenna in each channel use.
    """

    _front = FrontEnd()  # also of a block that was pickled without one

    def __init__(
        self, tx_array: ArrayLike, num_active: int, *, combiner: Any = None, **kwargs: Any
    ) -> None:
        super().__init__(precision=kwargs.get("precision"))
        self.transmitter = PilotTransmitter(tx_array, num_active, **kwargs)
        if combiner is not None:
            self._front = FrontEnd(
                None, checked_matrix(combiner, "combiner", "chain", np.shape(combiner)[-1])
            )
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
