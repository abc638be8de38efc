"""The sensing matrix, in each of its forms, against the dense one."""

import numpy as np
from helpers import noise, relative
from hypothesis import given, settings
from hypothesis import strategies as st

from sionna_gpr.gp.beams import Beams
from sionna_gpr.numerics import xp

RX, TX, LINKS, SETS = 5, 6, 4, 2


@settings(max_examples=20)
@given(st.integers(0, 2**32 - 1), st.booleans(), st.booleans())
def test_it_acts_as_the_kronecker_product_of_beams_and_combiner(seed, has_codebook, is_hybrid):
    rng = np.random.default_rng(seed)
    codebook = noise(rng, 7, TX) if has_codebook else np.eye(TX)
    combiner = noise(rng, 4, RX) if is_hybrid else np.eye(RX)
    active = np.int32([rng.permutation(len(codebook))[:3] for _ in range(SETS)])
    beams = Beams(codebook if has_codebook else None, combiner if is_hybrid else None)
    sensing = beams.sensing(xp.asarray(active), TX)
    # Pilots are listed port by port, and the channel's entries row by row.
    dense = np.einsum("cr,spt->spcrt", combiner, codebook[active]).reshape(SETS, -1, RX * TX)
    adjoint, size = dense.conj().swapaxes(1, 2), dense.shape[1]

    h, z = noise(rng, SETS, RX, TX), noise(rng, SETS, len(combiner), 3)
    measured = np.array(sensing.apply(xp.asarray(h)))
    assert (
        relative(measured.swapaxes(1, 2).ravel(), np.ravel(dense @ h.reshape(SETS, -1, 1))) < 1e-12
    )
    assert np.isclose(np.vdot(sensing.adjoint(xp.asarray(z)), h), np.vdot(z, measured))

    root, w = noise(rng, LINKS, RX * TX, 9), noise(rng, LINKS, SETS, size, size)
    covariance = root @ root.conj().swapaxes(1, 2)
    cross = dense @ covariance[:, None]
    assert relative(sensing.cross(xp.asarray(covariance)), cross) < 1e-12
    assert relative(sensing.gram(xp.asarray(covariance)), cross @ adjoint) < 1e-12
    assert relative(sensing.gram_adjoint(xp.asarray(w)), (adjoint @ w @ dense).sum(axis=1)) < 1e-12
