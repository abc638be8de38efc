"""What a link takes: an SNR for each block, and Sionna's own channels."""

import numpy as np
import pytest
from frameworks import compiled, heavy, only_tensorflow, tf, torch
from helpers import noise
from ofdm_links import BS, CARRIER, PAIR, kronecker
from sionna.phy import channel
from sionna.phy.channel import tr38901

import sionna_gpr as gpr
from sionna_gpr.baselines import LSEstimator
from sionna_gpr.link import CDLChannel, MIMOLink, OFDMLink, beamforming_se, nmse, sinr
from sionna_gpr.link.seeding import seeded
from sionna_gpr.numerics import xp

ARRAYS = (1, 4), (1, 2)
LS = LSEstimator(*ARRAYS, [0, 1])


class PooledLS:
    """A user's own, which broadcasts `no` as NumPy does."""

    active = np.array([[0, 1]] * 2)

    def __call__(self, z, no):
        return z / xp.astype(1 + no, z.dtype), no


class TrackedLS:
    num_active = 2

    def initial_state(self, links):
        return gpr.TrackerState(xp.asarray([[0, 1]] * links, xp.int32), ())

    def __call__(self, z, no, state):
        return *LS(z, no), state


def assert_each_as_alone(function, levels, batch_size):
    """With the same random numbers, a row depends on its own level only."""

    def rows(level):
        with seeded(0):
            return [np.array(x) for x in xp.flatten_nest(function(batch_size, level))]

    together = rows(np.float32(levels))
    levels = np.repeat(levels, len(together[0]) // np.size(levels))
    for level in set(levels):
        for ours, alone in zip(together, rows(float(level)), strict=True):
            np.testing.assert_allclose(ours[levels == level], alone[levels == level], 1e-4, 1e-6)


@pytest.mark.usefixtures("untraced")
@pytest.mark.parametrize("runs", [2, 3, 4])  # as many as blocks in a run, or as antennas
@pytest.mark.parametrize("estimator", ["perfect", LS, PooledLS(), TrackedLS()], ids=type)
def test_an_snr_for_each_run_or_block(estimator, runs):
    options = {"num_blocks": 2} if isinstance(estimator, TrackedLS) else {}
    link = MIMOLink(
        channel.FlatFadingChannel(2, 4), estimator, use_error_covariance=True, **options
    )
    each = np.resize([-10.0, 30.0, 30.0], (runs, link.num_blocks))
    assert_each_as_alone(link, each[:, 0], runs)
    assert_each_as_alone(link.transmit, each.ravel(), runs)
    assert_each_as_alone(link.measure, each, runs)
    with pytest.raises(ValueError, match=r"`ebno_db` has shape \[5\], but must be a number or"):
        link(runs, np.zeros(5, np.float32))


@only_tensorflow
def test_also_in_a_graph_of_unknown_batch_size():
    link = MIMOLink(channel.FlatFadingChannel(2, 4), PooledLS())
    graph = compiled(link.measure, shapes=[([], tf.int32), ([None], tf.float32)])
    for levels in ([-10.0, 40.0], [-10.0, -10.0, 40.0, 40.0]):
        assert (graph(2, levels).nmse.numpy() < 1e-2).tolist() == [False, False, True, True]


@heavy
@pytest.mark.parametrize("estimator", ["perfect", "ls"])
def test_an_snr_for_each_slot(estimator):
    link = OFDMLink(kronecker(), channel.FlatFadingChannel(2, 3), estimator)
    assert_each_as_alone(link.transmit, [-10.0, 30.0, 30.0], 3)
    assert_each_as_alone(link, [-10.0, 30.0], 2)
    with pytest.raises(ValueError, match="must be a number or"):
        link(3, np.zeros(2, np.float32))


@heavy
def test_slots_that_share_one_channel_have_their_own_noise():
    fading = channel.RayleighBlockFading(1, 3, 1, 2)
    link = OFDMLink(kronecker(), lambda _, *rest: fading(1, *rest), "ls")
    assert len(set(np.round(link.transmit(3, 0.0).nmse, 4))) == 3


def test_axes_are_never_matched_by_coincidence(rng):
    h = noise(rng, 3, 3, 3)
    with pytest.raises(ValueError, match="`no` has shape"):  # one for each receive antenna
        gpr.SubsetSounding(3, 3)(h, [0, 1, 2], np.ones((3, 3)))
    with pytest.raises(ValueError, match="`active` has the leading axes"):
        gpr.SubsetSounding(3, 3)(h, [[0, 1, 2]] * 2, 0.1)
    z, no = gpr.SubsetSounding(3, 3)(h, [[[0, 1, 2]]] * 3, np.array([0.0, 1.0, 1.0]))
    np.testing.assert_allclose(z[:, 0], [h[0]] * 3, atol=1e-6)
    assert tuple(no.shape) == (1, 3)

    samples = h[:, None] + noise(rng, 3, 3, 3, 3)
    for metric in (nmse, lambda *x: sinr(*x, 1.0), lambda *x: beamforming_se(*x, 1.0)):
        with pytest.raises(ValueError, match="line up on either side"):
            metric(h, samples)
        with pytest.raises(ValueError, match="must both be"):
            metric(h, h[..., :1])
        np.testing.assert_allclose(metric(h[:, None], samples)[1, 2], metric(h[1], samples[1, 2]))
    with pytest.raises(ValueError, match="line up on either side"):
        sinr(samples, samples, 1.0, error_covariance=h)
    with pytest.raises(ValueError, match="blocks=2"):
        MIMOLink(channel.FlatFadingChannel(2, 4), PooledLS()).evaluate(noise(rng, 2, 1, 4, 2), 0.0)


@pytest.mark.parametrize(
    "build",
    [
        lambda: channel.FlatFadingChannel(2, 6),
        lambda: tr38901.TDL("A", 30e-9, CARRIER, num_rx_ant=6, num_tx_ant=2),
        lambda: tr38901.CDL("B", 30e-9, CARRIER, PAIR, BS, "uplink"),
    ],
    ids=["flat", "TDL", "CDL"],
)
def test_sionnas_own_channels_serve_at_unit_power(build):
    link = MIMOLink(build(), LSEstimator(6, 2, [0, 1]))
    measured = xp.traced(link.measure)(256, 20.0)
    power = np.median(measured.sounded_error / measured.nmse) / 12
    assert 0.6 < power < 1.2
    assert np.mean(measured.se) > 0.9 * np.mean(measured.perfect_se)


def test_a_model_that_gives_matrices_itself_and_a_compiled_channel_still_serve():
    flat = channel.FlatFadingChannel(2, 4)

    class Own(channel.ChannelModel):
        def __call__(self, batch_size):
            return flat.generate(batch_size)

    for source in (Own(), torch.compile(flat) if torch else flat):
        assert tuple(MIMOLink(source, LS).measure(3, 0.0).se.shape) == (3,)
    with pytest.raises(ValueError, match="from 2 transmit antennas, but the channel has 1"):
        MIMOLink(tr38901.TDL("A", 30e-9, CARRIER, num_rx_ant=4), LS)


def test_anything_else_is_shown_the_right_form():
    grid, tdl = kronecker(), tr38901.TDL("A", 30e-9, CARRIER)
    others = channel.AWGN(), channel.OFDMChannel(tdl, grid), tr38901.TDL, np.ones((2, 4, 2)), "CDL"
    for wrong in (*others, lambda x, no: x, lambda n: tdl(n, 1, 1.0), lambda n: np.ones((4, 2))):
        for estimator in ("perfect", LS):
            with pytest.raises((TypeError, ValueError), match="lambda batch_size: h"):
                MIMOLink(wrong, estimator).measure(2, 0.0)
    for wrong in (
        *others,
        lambda batch_size: None,
        CDLChannel("A", BS, PAIR, carrier_frequency=CARRIER),
    ):
        with pytest.raises(TypeError, match="Pass a Sionna `ChannelModel`"):
            OFDMLink(grid, wrong, "ls")
