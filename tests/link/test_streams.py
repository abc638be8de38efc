"""Precoded streams and several users, against plain NumPy."""

import numpy as np
import pytest
from frameworks import only_tensorflow
from helpers import noise
from scipy.special import erfc

from sionna_gpr import GPRChannelEstimator, GPRChannelTracker
from sionna_gpr.baselines import LSEstimator
from sionna_gpr.link import MIMOLink, MultiUserLink, SalehValenzuela, sum_se
from sionna_gpr.link.seeding import seeded
from sionna_gpr.numerics import xp


class Told:
    """An estimator that gives these estimates, one for each call."""

    def __init__(self, *h_hat, err_var=0.1):
        self.h_hat, self.err_var, self.active = list(h_hat), err_var, range(h_hat[0].shape[-1])

    def __call__(self, z, no):
        return xp.asarray(self.h_hat.pop(0), z.dtype), self.err_var


def fixed(h):
    return lambda _: xp.asarray(h, xp.complex64)


def directions(h, count):
    return np.linalg.svd(h)[2].conj().T[:, :count]


def rates(gains, noise_power):
    """Of each stream, from ``gains [received, sent]``."""
    signal = np.diag(gains)
    return np.log2(1 + signal / (gains.sum(axis=1) - signal + noise_power))


def lmmse_rates(h, h_hat, no, error=0.0):
    g = h_hat.conj().T @ np.linalg.inv(h_hat @ h_hat.conj().T + (no + error) * np.eye(len(h)))
    return rates(abs(g @ h) ** 2, no * np.sum(abs(g) ** 2, axis=1))


def rzf_rates(h, h_hat, no):
    w = h_hat.conj() @ np.linalg.inv(h_hat.T @ h_hat.conj() + no * np.eye(h.shape[1]))
    return rates(abs(h.T @ (w / np.linalg.norm(w, axis=0))) ** 2, no)


def precoded_se(h, h_hat, snr, count, err_var=0.0):
    v = directions(h_hat, count)
    return lmmse_rates(h @ v, h_hat @ v, count / snr, count * err_var).sum()


@pytest.mark.parametrize(("shape", "count"), [((3, 7), 1), ((3, 7), 3), ((5, 4), 2), ((1, 2), 1)])
@pytest.mark.parametrize("aware", [False, True])
def test_streams_leave_along_the_estimates_singular_vectors(shape, count, aware, rng):
    h, snr_db = noise(rng, 6, *shape), np.linspace(-10, 30, 6)
    h_hat = h + 0.3 * noise(rng, *h.shape)
    link = MIMOLink(fixed(h), Told(h_hat), num_streams=count, use_error_covariance=aware)
    found, snr = link.measure(6, snr_db), 10 ** (snr_db / 10)
    expected = [precoded_se(*x, count, 0.1 * aware) for x in zip(h, h_hat, snr, strict=True)]
    perfect = [precoded_se(*x, count) for x in zip(h, h, snr, strict=True)]
    np.testing.assert_allclose(found.se, (1 - shape[1] / 100) * np.array(expected), atol=1e-4)
    np.testing.assert_allclose(found.perfect_se, perfect, atol=1e-4)


def test_with_the_true_channel_best_is_the_best_number_of_each_block(rng):
    h, snr_db = noise(rng, 12, 4, 6), np.linspace(-15, 25, 12)
    each = [
        MIMOLink(fixed(h), "perfect", num_streams=k).measure(12, snr_db).se for k in (1, 2, 3, 4)
    ]
    best = MIMOLink(fixed(h), "perfect", num_streams="best").measure(12, snr_db)
    assert set(np.argmax(each, axis=0)) == {0, 1, 2, 3}
    np.testing.assert_allclose(best.se, np.max(each, axis=0), atol=1e-4)


def test_err_var_keeps_noise_from_passing_for_streams(rng):
    h = noise(rng, 64, 8, 1) @ noise(rng, 64, 1, 8)
    h_hat = h + noise(rng, *h.shape)

    def se(num_streams, err_var):
        link = MIMOLink(fixed(h), Told(h_hat, err_var=err_var), num_streams=num_streams)
        return float(xp.mean(link.measure(64, 5.0).se))

    assert se("best", 1.0) > 0.98 * se(1, 1.0) > 1.2 * se("best", 0.0)


@pytest.mark.parametrize("num_streams", [2, "best"])
def test_transmitted_streams_have_the_measured_sinr_and_its_error_rate(num_streams, rng):
    h = noise(rng, 30, 3, 5) * np.array([1, 0.5, 0.15])[:, None]
    link = MIMOLink(fixed(h), "perfect", num_streams=num_streams, num_data_symbols=1000)
    sent = link.transmit(30, 3.0)
    sinr, error = xp.to_numpy(sent.sinr), xp.to_numpy(sent.x_hat - sent.x)
    used = sinr > 0
    assert used.shape == (30, 2 if num_streams == 2 else 3)
    assert used.all() == (num_streams == 2)
    np.testing.assert_allclose(np.log2(1 + sinr).sum(1), link.measure(30, 3.0).se, atol=1e-4)
    np.testing.assert_allclose(np.mean(abs(error) ** 2, axis=1)[used], 1 / sinr[used], rtol=0.15)
    assert not xp.to_numpy(sent.b)[~used].any()

    # The same SNR as an Eb/N0: QPSK has two bits, and all streams share the power.
    b, b_hat = map(xp.to_numpy, link(30, 3.0 - 10 * np.log10(2 * used.shape[1])))
    in_each_block = np.mean(erfc(np.sqrt(sinr / 2)) / 2, axis=1, where=used)
    assert np.mean(b != b_hat) == pytest.approx(in_each_block.mean(), rel=0.1)
    assert b.mean() == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(("users", "count"), [(1, 2), (3, 1), (3, 2)])
def test_several_users_in_both_directions(users, count, rng):
    h = noise(rng, users, 5, 7, 4)
    h_hat = h + 0.3 * noise(rng, *h.shape)
    link = MultiUserLink([*map(fixed, h)], Told(*h_hat), num_streams=count, coherence_length=50)
    found, no = link.measure(5, 10.0), count / 10

    def expected(method, known, block):
        v = [directions(x, count) for x in known[:, block]]
        pair = (np.hstack(x[:, block] @ v) for x in (h, known))
        return method(*pair, no).reshape(users, count).sum(axis=1)

    for name, method in (("uplink_se", lmmse_rates), ("downlink_se", rzf_rates)):
        for prefix, known, share in (("", h_hat, 1 - 4 * users / 50), ("perfect_", h, 1)):
            wanted = [share * expected(method, known, block) for block in range(5)]
            np.testing.assert_allclose(getattr(found, prefix + name), wanted, atol=1e-4)
    error, power = (np.sum(abs(x) ** 2, axis=(2, 3)).T for x in (h_hat - h, h))
    np.testing.assert_allclose(found.nmse, error / power, rtol=1e-4)


def test_the_pilots_of_all_users_lengthen_each_ones_training():
    h = np.ones((400, 6, 2))
    found = MultiUserLink([fixed(h)] * 3, LSEstimator(6, 2, [0, 1])).measure(400, 0.0)
    np.testing.assert_allclose(np.mean(xp.to_numpy(found.nmse), axis=0), 1 / 6, rtol=0.06)


def test_each_user_has_its_own_tracker():
    users = [SalehValenzuela((1, 4), (1, 2))] * 2
    tracker = GPRChannelTracker((1, 4), (1, 2), 1, paths=False)
    found = MultiUserLink(users, tracker, num_blocks=3).measure(2, 10.0)
    assert {tuple(x.shape) for x in found} == {(6, 2)}
    assert xp.to_numpy(found.uplink_se).min() > 0


def test_the_sum_se_is_that_of_regularised_zero_forcing(rng):
    h, h_hat = noise(rng, 2, 4, 6, 3)
    expected = [0.9 * rzf_rates(*pair, 3 / 20).sum() for pair in zip(h, h_hat, strict=True)]
    np.testing.assert_allclose(sum_se(h, h_hat, 20.0, overhead=0.1), expected, atol=1e-9)


@only_tensorflow
def test_both_links_are_one_graph_for_any_batch_size():
    import tensorflow as tf

    channel = SalehValenzuela((1, 4), (2, 2))
    estimator = GPRChannelEstimator((1, 4), (2, 2), [0, 1, 2], paths=False)
    single, several = (
        MIMOLink(channel, estimator, num_streams="best"),
        MultiUserLink([channel] * 2, estimator),
    )

    @tf.function(input_signature=[tf.TensorSpec([], tf.int32)])
    def graph(size):
        return single.measure(size, 10.0).se, single(size, 5.0)[1], several.measure(size, 10.0)[2]

    with seeded(0):
        se, bits, downlink = graph(7)
    assert (se.shape, bits.shape, downlink.shape) == ([7], [7, 4, 32], [7, 2])
    assert min(se.numpy().min(), downlink.numpy().min()) > 0
    assert not [
        op for op in graph.get_concrete_function().graph.get_operations() if "PyFunc" in op.type
    ]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda c, e: MIMOLink(c, e, num_streams=4), "carry at most 3"),
        (lambda c, e: MIMOLink(c, "perfect", num_streams=4), "carry at most 3"),
        (lambda c, e: MIMOLink(c, e, num_streams=0), "num_streams"),
        (lambda c, e: MIMOLink(c, e, num_streams="all"), "best"),
        (lambda c, e: MultiUserLink([c] * 2, e, num_streams=3), "6 streams.*5 antennas"),
        (lambda c, e: MultiUserLink([c] * 2, e, num_streams="best"), "num_streams"),
        (lambda c, e: MultiUserLink([c] * 4, e, coherence_length=10), "take 12 channel uses"),
        (lambda c, e: MultiUserLink([c] * 2, e, pilot_length=5), "pilot_length"),
        (lambda c, e: MultiUserLink([c, SalehValenzuela((1, 4), (1, 3))], e), "same arrays"),
        (lambda c, e: MultiUserLink(c, e), "a channel for each user"),
        (lambda c, e: MultiUserLink([], e), "a channel for each user"),
    ],
)
def test_an_impossible_link_is_refused_when_it_is_built(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(SalehValenzuela((1, 5), (1, 3)), LSEstimator(5, 3, range(3)))
