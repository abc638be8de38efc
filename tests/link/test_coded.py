import numpy as np
import pytest
from ofdm_links import BS, CARRIER, ONE, PAIR, kronecker, pusch
from sionna.phy.channel import RayleighBlockFading
from sionna.phy.channel.tr38901 import CDL

from sionna_gpr.link import OFDMLink


@pytest.mark.parametrize("name", ["ls", "lmmse", "joint_lmmse"])
def test_named_estimators_read_a_pusch_grids_cover_codes(name):
    grid = pusch([[0, 1]], blocks=1).resource_grid
    sent = OFDMLink(grid, RayleighBlockFading(1, 4, 1, 2), name).transmit(16, 20.0)
    np.testing.assert_array_equal(sent.b_hat, sent.b)
    assert 0.5 < np.mean(sent.nmse) / np.mean(sent.reported_nmse) < 2.5


@pytest.mark.parametrize("coderate", [0.3, 0.5])
def test_a_wide_slot_is_cut_into_codewords(coderate):
    grid = kronecker(streams=1, fft_size=8 + 12 * 31 + 1)
    link = OFDMLink(grid, RayleighBlockFading(1, 2, 1, 1), "ls", coderate=coderate)
    sent = link.transmit(1, 15.0)
    np.testing.assert_array_equal(sent.b_hat, sent.b)
    assert link.peak_se == pytest.approx(4 * coderate * 12 / 14, rel=1e-3)


@pytest.mark.parametrize(("users", "terminal"), [(2, ONE), (1, PAIR)])
def test_a_channel_that_does_not_fit_the_grid_is_explained(users, terminal):
    cdl = CDL("B", 1e-7, CARRIER, terminal, BS, "uplink")
    with pytest.raises(ValueError, match=f"grid has {users} transmitters with 1 streams"):
        OFDMLink(kronecker(users, 1), cdl, "ls").transmit(1, 0.0)
