"""The roles of a grid's axes: from the words that a user typed, or else as in MATLAB."""

from __future__ import annotations

import re

from ..._errors import StudyError
from ..roles import PARTS, PORT, RX, SLOT, SUBCARRIER, SYMBOL, Roles, axis_names

_WORDS = {
    SUBCARRIER: r"sub_?carriers?|carriers?|sc|tones?|freq|frequency|fft_size",
    SYMBOL: r"(ofdm_?)?symbols?|sym",
    RX: r"rx|(rx_?)?(antennas?|ant)",
    PORT: r"tx\d*|ports?|layers?|streams?",
    PARTS: r"complex",
}


def stated_roles(axes: str, option: str, antenna_role: str) -> Roles:
    """The roles that a user typed. `antenna_role` is RX for the received grid, PORT for pilots."""

    def role(word: str) -> str:
        if word == "num_rx":  # in Sionna's shapes, that counts receivers and not their antennas
            return SLOT
        return next(
            (x for x, words in _WORDS.items() if re.fullmatch(f"(?:n|n_|num_)?(?:{words})", word)),
            SLOT,
        )

    roles, foreign = tuple(map(role, axis_names(axes))), PORT if antenna_role == RX else RX
    once = roles.count(SUBCARRIER) == roles.count(SYMBOL) == 1
    if not once or foreign in roles or roles.count(PARTS) > 1 or roles.count(RX) > 1:
        raise StudyError(
            f"{option} must name {SUBCARRIER} and {SYMBOL} once each, and may name {antenna_role}, "
            f"as in 'slot,{antenna_role},symbol,subcarrier', but is '{axes}'. Any other word but "
            f"{foreign} counts slots, and '{PARTS}' is an axis of real and imaginary parts."
        )
    return roles


def matlab_roles(ndim: int, cell_axes: int, antenna_role: str) -> Roles:
    """Subcarriers, symbols, antennas or ports, and then slots. A cell's members are slots too."""
    return (
        (SLOT,) * cell_axes + (SUBCARRIER, SYMBOL, antenna_role) + (SLOT,) * (ndim - cell_axes - 3)
    )
