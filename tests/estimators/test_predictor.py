"""The predictor between soundings."""

import numpy as np
import pytest
from helpers import error_db, error_ratio, noise, relative, steering
from hypothesis import given
from hypothesis import strategies as st

from sionna_gpr import GPRChannelPredictor, PlacementWarning, hopping_schedule
from sionna_gpr.arrays import Geometry
from sionna_gpr.baselines.predictors import BaselinePredictors
from sionna_gpr.models.predictor.bins import Bins
from sionna_gpr.models.predictor.lines import Lines
from sionna_gpr.models.predictor.wiener import Wiener
from sionna_gpr.numerics import xp

RX, WIDTH, HORIZONS = (2, 4), 24, np.array([0, 0.5, 1, 50])
ALWAYS = np.zeros((8, 1), int)
seeds = st.integers(0, 2**32 - 1)


def link(rng, doppler, schedule=ALWAYS, no=0.1, links=6, clusters=5):
    """Soundings, and the channel at the horizons. `doppler` is in cycles a period."""
    centres = rng.uniform(-1, 1, (4, links, clusters, 1))
    rays = (centres + 0.02 * rng.normal(size=(4, links, clusters, 10))).reshape(4, links, -1)
    times, count = np.r_[np.arange(8), 7 + HORIZONS], schedule.max() + 1
    h = np.einsum(
        "lpa,lpt,lpr,lpf->ltraf",
        noise(rng, *rays.shape[1:], count, variance=0.1 / clusters),
        np.exp(2j * np.pi * doppler * np.cos(np.pi * rays[0])[..., None] * times),
        steering(RX, 60 * rays[1], 20 * rays[2]),
        np.exp(-0.3j * np.pi * (1 + rays[3])[..., None] * np.arange(WIDTH)),
        optimize=True,
    )
    z = np.take_along_axis(h[:, :8], schedule[None, :, None, :, None], axis=3)
    return z + noise(rng, *z.shape, variance=no), h[:, 8:]


def predictor(schedule=ALWAYS, rx=RX, tx=None, **options):
    options = {"period": 2e-3, "horizons": 2e-3 * HORIZONS} | options
    return GPRChannelPredictor(rx, tx or int(schedule.max()) + 1, schedule, WIDTH, **options)


@pytest.fixture(scope="module")
def layer():
    return predictor()


@given(seeds)
def test_both_filters_are_the_dense_posterior(seed):
    rng, lines, times = np.random.default_rng(seed), Lines(6), np.array([-5.0, -3, -2, 0])
    wiener, x = Wiener(times, np.array([0.0, 1.3]), lines), noise(rng, 1, 1, 3, 4)
    spectrum, level = rng.dirichlet(np.full(lines.count + 1, 0.1)), rng.uniform(1, 3, 4)
    inputs = xp.asarray(x), xp.asarray(level[None])
    one, none = xp.asarray(spectrum[None, None]), xp.ones([1, 2, len(spectrum)], xp.complex128)

    inverse = np.linalg.inv(7 * lines.kernels(times[:, None] - times) @ spectrum + np.diag(level))
    cross = 7 * lines.kernels(np.array([[0], [1.3]]) - times) @ spectrum
    for mean, variance in (
        wiener.predict_each(*inputs, 7 * one, none),
        wiener.predict_shared(*inputs, one, xp.asarray([[7.0]]), none),
    ):
        assert relative(mean[0, 0], x[0, 0] @ (cross @ inverse).T) < 1e-9
        assert relative(variance[0, 0], 7 - np.diag(cross @ inverse @ cross.conj().T)) < 1e-9
    seen, expected = wiener.observed_and_expected(*inputs, 7 * one)
    atom, weighted = lines.kernels(times[:, None] - times)[..., 5], inverse @ x[0, 0].T
    assert float(seen[0, 0, 5]) == pytest.approx(np.vdot(weighted, atom @ weighted).real)
    assert float(expected[0, 0, 5]) == pytest.approx(3 * np.trace(inverse @ atom).real)


def test_each_grid_of_bins_keeps_the_channel_and_its_power(rng):
    bins, z = Bins((3, 2), 5), noise(rng, 2, 6, 4, 5)
    x = bins.of(xp.asarray(z))
    assert np.sum(np.abs(np.array(x)) ** 2) == pytest.approx(4 * np.sum(abs(z) ** 2))
    assert relative(bins.channels(x), np.repeat(z[:, None], 4, axis=1)) < 1e-12


@pytest.mark.parametrize(("doppler", "bound"), [(0, -19), (0.1, -13.5), (0.4, -10), (2, -1)])
def test_it_beats_holding_the_last_sounding_and_knows_its_error(layer, doppler, bound, rng):
    z, h = link(rng, doppler)
    h_hat, err_var = map(np.array, layer(z, 0.1))
    assert error_db(h_hat[:, 2], h[:, 2]) < bound
    for k in range(len(HORIZONS)):
        assert error_db(h_hat[:, k], h[:, k]) < error_db(z[:, -1], h[:, k]) - 1
    for k in (0, 1, 2) if doppler < 0.5 else (0, 2):  # between soundings, aliases cannot be told
        assert 0.3 < error_ratio(h_hat[:, k], err_var[:, k], h[:, k]) < 2


def test_what_cannot_be_predicted_falls_to_zero(layer, rng):
    z, h = link(rng, 0.4)
    h_hat, err_var = (np.array(x)[:, -1] for x in layer(z, 0.1))
    assert np.mean(abs(h_hat) ** 2) < 0.05
    assert 0.7 < error_ratio(h_hat, err_var, h[:, -1]) < 1.5


def test_it_is_ahead_of_its_rivals(layer, rng):
    z, h = link(rng, 0.4, no=1.0)
    prony = BaselinePredictors(Geometry.of(RX), Geometry.of(1), ALWAYS, WIDTH).prony(z, 1.0, 1)
    assert error_db(layer(z, 1.0)[0][:, 2], h[:, 2]) < error_db(prony, h[:, 2]) - 0.5 < -5


def test_a_terminal_may_sound_one_antenna_at_a_time(rng):
    schedule = hopping_schedule(4, 1, 8, all_antennas=True)[::-1]
    z, h = link(rng, 0.03, schedule)
    h_hat, err_var = (np.array(x)[:, 2] for x in predictor(schedule)(z, 0.1))
    assert error_db(h_hat, h[:, 2]) < -11
    assert 0.5 < error_ratio(h_hat, err_var, h[:, 2]) < 2
    by_age = err_var[0, 0, schedule[-4:, 0], 0]
    assert np.all(np.diff(by_age) < 0)


def test_the_order_of_antennas_does_not_matter(rng):
    both, order = np.tile([0, 1], (8, 1)), rng.permutation(8)
    z, _ = link(rng, 0.2, both, links=2)
    plain = np.array(predictor(both, tx=(1, 2))(z, 0.1)[0])
    places = Geometry.of(RX).positions[order] / 2
    mixed = predictor(both[:, ::-1], places, (1, 2))(z[:, :, order, ::-1], 0.1)[0]
    assert relative(mixed, plain[:, :, order]) < 1e-4


def test_lost_broken_weak_and_empty_links(layer, rng):
    z, h = link(rng, 0.05)
    z[0, 5], z[1, 2, 0, 0, 0], z[2] = 0, np.nan, 0
    h_hat, err_var = map(np.array, layer(1e-7 * z, 1e-15 * np.array([1, 1, 0, 1, 1, 0])))
    assert np.isnan(h_hat[1]).all()
    assert np.isfinite(np.delete(h_hat + err_var, 1, axis=0)).all()
    assert error_db(1e7 * h_hat[0, 2], h[0, 2]) < -12
    assert relative(1e7 * h_hat[3:5], np.array(layer(z[3:5], 0.1)[0])) < 1e-3


def test_mistakes_are_explained(layer):
    with pytest.raises(ValueError, match="num_soundings=8"):
        layer(np.ones((2, 7, 8, 1, WIDTH), complex), 0.1)
    with pytest.raises(ValueError, match="needs the noise variance"):
        layer(np.ones((8, 8, 1, WIDTH), complex), None)
    for horizons in (-1e-3, 5.0, np.nan, [], "soon"):
        with pytest.raises(ValueError, match="seconds"):
            predictor(horizons=horizons)
    with pytest.raises(ValueError, match="limit is 64"):
        predictor(np.zeros((65, 1), int))
    with pytest.warns(PlacementWarning, match="never sound"):
        partial = predictor(tx=2)
    h_hat, err_var = map(np.array, partial(np.ones((8, 8, 1, WIDTH), complex), 0.01))
    assert abs(h_hat[:, :, 1]).max() < 0.01
    np.testing.assert_allclose(err_var[:, :, 1], 1, rtol=0.2)


@given(seeds)
def test_the_gradient_by_each_line_is_the_dense_one(seed):
    rng, lines, times = np.random.default_rng(seed), Lines(6), np.array([-5.0, -3, -2, 0])
    x, level, power = noise(rng, 3, 4), rng.uniform(1, 3, 4), rng.random(lines.count + 1)
    grams = lines.kernels(times[:, None] - times)
    inverse = np.linalg.inv(grams @ power + np.diag(level))
    inputs = map(xp.asarray, (x[None, None], level[None], power[None, None]))
    observed, expected = Wiener(times, np.zeros(1), lines).observed_and_expected(*inputs)
    weighted = x @ inverse.T
    dense = np.einsum("ds,stl,dt->l", weighted.conj(), grams, weighted).real
    np.testing.assert_allclose(np.ravel(observed), dense, atol=1e-12)
    np.testing.assert_allclose(np.ravel(expected), 3 * np.einsum("ts,stl", inverse, grams).real)
