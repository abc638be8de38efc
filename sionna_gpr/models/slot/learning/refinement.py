"""One step up the likelihood for every spectrum: MacKay's fixed point, with a prior.

Take an atom ``A`` of power ``p``, and observations ``z ~ CN(0, C)``. The data show it the power
``q = z^H C^-1 A C^-1 z``, where the model expects ``d = tr(C^-1 A)``. The likelihood peaks where
``q = d``, and ``p <- p q / d`` leads there without a step size. That ratio rests on ``gamma``
samples, the sum of ``p d`` over the atom's resolution cell. With ``n`` more that say 1,

    p <- p (gamma q / d + n) / (gamma + n)

So a cell with few samples stays at the bank's average, and one with many follows the data. Three
details are added to that. The ratio is taken relative to that of the whole spectrum, which goes to
alpha. It is averaged with the ratio of the atom's cell. And for an angular spectrum it is squared.
"""

from __future__ import annotations

from typing import NamedTuple

from ....gp.banks.spectra import Powers
from ....gp.solvers.kronecker import KroneckerSolver
from ....numerics import TINIEST, Tensor, xp
from ..kernel.slot_kernel import SlotKernel

_PRIOR_SAMPLES = 3.0  # n; flat from 1 to 6 on the random links


class Refined(NamedTuple):
    """The result of one step."""

    powers: Powers
    gain: Tensor  # [batch], the factor on alpha
    rise: Tensor  # [batch], of the log likelihood, to first order
    dof: Tensor  # [batch], the effective degrees of freedom: the sum of ``p d`` over any spectrum


def refined(kernel: SlotKernel, solver: KroneckerSolver, rotated: Tensor, old: Powers) -> Refined:
    """Take one step from the `old` powers. `rotated` are the data in the `solver`'s eigenbasis.

    The Doppler spectrum is only ever averaged, and is kept.
    """
    observed: Powers = {}
    expected: Powers = {}
    factors = {k: x for k, (name, x) in enumerate(kernel.kernels.items()) if name != "doppler"}
    terms = solver.observed_and_expected(rotated, list(factors))
    for factor, (q, d) in zip(factors.values(), terms, strict=True):
        observed, expected = observed | factor.describe(q), expected | factor.describe(d)

    # Every spectrum sees the same error in the overall power, and it goes to alpha alone.
    total, dof = (xp.sum(old["delay"] * x["delay"], axis=0) for x in (observed, expected))
    gain = (total + 1) / (dof + 1)
    powers, rise = dict(old), 0.0
    for name, spectrum in kernel.spectra.items():
        if name == "doppler" or len(spectrum.aperture) == 1:
            continue
        p, q, d = old[name], xp.relu(observed[name]), xp.relu(expected[name]) + TINIEST
        in_cell = xp.relu(spectrum.over_cell(xp.concat([p * d, p * q], 1)))
        gamma, observed_in_cell = xp.split(in_cell, 2, 1)
        # A cell includes the atom's aliases, which thus grow together.
        weighted_ratio = (gamma * q / d + observed_in_cell) / (2 * gain)
        ratio = (weighted_ratio + _PRIOR_SAMPLES) / (gamma + _PRIOR_SAMPLES)
        # An angular spectrum starts nearly flat, and has further to go.
        new = p * (xp.square(ratio) if name in ("rx", "tx") else ratio)
        powers[name] = new / xp.sum(new, axis=0)
        rise = rise + xp.sum((gain * powers[name] - p) * (q - d), axis=0)
    return Refined(powers=powers, gain=gain, rise=rise + 0 * gain, dof=dof)
