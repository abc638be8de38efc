"""Large jobs work in parts that change no result, and impossible ones are refused at once."""

import tracemalloc

import numpy as np
import pytest
from frameworks import compiled, each_mode, gradients, heavy
from helpers import error_db, noise, relative

from sionna_gpr import (
    GPRChannelEstimator,
    GPRChannelPredictor,
    OFDMGPRChannelEstimator,
    _limits,
    resource_grid_from_pilots,
)
from sionna_gpr.models.predictor import bin_spectra
from sionna_gpr.numerics import batching, xp

pytestmark = pytest.mark.usefixtures("untraced")


def dmrs_grid(subcarriers):
    pilots = np.zeros((1, 1, 14, subcarriers), complex)
    pilots[..., [2, 11], ::2] = 1
    return resource_grid_from_pilots(pilots, 30e3)


@each_mode
@pytest.mark.parametrize(("entries", "width"), [(1, 7), (3 * 2**16, 2), (2**22, 1)])
def test_parts_of_the_second_axis_give_the_whole(entries, width, xla, rng):
    x, widths = xp.asarray(rng.normal(size=(3, 7, 2))), set()

    def cubes(part):
        widths.add(part.shape[1])
        return xp.sum(part**3, axis=2)

    def whole(x):
        return batching.in_parts(cubes, x, entries)

    (slope,) = gradients(whole, x)
    np.testing.assert_allclose(slope, 3 * np.array(x) ** 2)
    np.testing.assert_allclose(compiled(whole, xla)(x), np.sum(np.array(x) ** 3, axis=2))
    assert widths == {width}


def predicted(rng):
    h = np.exp(2j * np.pi * (0.1 * np.arange(9)[:, None] + 0.07 * np.arange(24)))[:, None, None]
    z = h[:8] + noise(rng, 8, 4, 1, 24, variance=0.1)
    layer = GPRChannelPredictor((1, 4), 1, [[0]] * 8, 24, period=1, horizons=1, precision="double")
    return np.array(layer(z, 0.1)[0]), h[8:] * np.ones((4, 1, 1))


@heavy
def test_a_prediction_in_parts_is_the_same(monkeypatch):
    whole, h = predicted(np.random.default_rng(0))
    monkeypatch.setattr(batching, "_CHUNK_ENTRIES", 1000)
    assert relative(predicted(np.random.default_rng(0))[0], whole) < 1e-9
    monkeypatch.setattr(bin_spectra, "_MOST_BINS", 20)
    from_a_sample = predicted(np.random.default_rng(0))[0]
    assert relative(from_a_sample, whole) > 1e-9
    assert error_db(from_a_sample, h) < error_db(whole, h) + 1 < -15


@heavy
def test_beams_in_parts_give_the_same(monkeypatch, rng):
    beams, z = noise(rng, 4, 8), 1 + noise(rng, 1, 4, 4, variance=0.01)

    def estimate():
        layer = GPRChannelEstimator((1, 4), (1, 8), range(4), codebook=beams, precision="double")
        return np.array(layer(z, 0.01)[0])

    whole = estimate()
    monkeypatch.setattr(batching, "_CHUNK_ENTRIES", 200)
    assert relative(estimate(), whole) < 1e-6


def test_building_the_ofdm_layer_takes_memory_in_step_with_the_band():
    def peak(subcarriers):
        grid = dmrs_grid(subcarriers)
        tracemalloc.start()
        OFDMGPRChannelEstimator(grid, 2)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(6552) < min(12 * peak(656), 100e6)


@heavy
def test_a_long_packets_tracking_pilots_leave_room_for_its_preamble(rng):
    pilots = np.zeros((1, 1, 100, 52), complex)
    pilots[..., :2, :] = pilots[..., 5::14] = 1
    h = noise(rng, 4, 3) @ np.exp(-2j * np.pi * np.outer([0, 0.03, 0.08], np.arange(52))) / 3**0.5
    h = h[:, None] * np.exp(1j * rng.normal(0, 0.02, (4, 100, 1)).cumsum(axis=1))
    y = h * pilots[0, 0] + noise(rng, *h.shape, variance=0.01)
    layer = OFDMGPRChannelEstimator(resource_grid_from_pilots(pilots, 312.5e3), 1)
    assert error_db(np.array(layer(y[:, None, None], 0.01)[0]).reshape(h.shape), h) < -25


@pytest.mark.parametrize(
    ("build", "remedy"),
    [
        (lambda: OFDMGPRChannelEstimator(dmrs_grid(6552), 1024), "One slot .* parts of the band"),
        (
            lambda: GPRChannelPredictor(64, 4, [range(4)] * 64, 3276, period=1, horizons=1),
            "One prediction .* 19 GB.* fewer soundings",
        ),
        (
            lambda: GPRChannelEstimator(2, 2, range(8192), codebook=np.ones((8192, 2))),
            "One block .* fewer beams",
        ),
    ],
    ids=["slot", "prediction", "beams"],
)
def test_what_the_machine_cannot_hold_is_refused_when_it_is_built(build, remedy, monkeypatch):
    monkeypatch.setattr(_limits.os, "sysconf", {"SC_PAGE_SIZE": 1000, "SC_PHYS_PAGES": 6e6}.get)
    with pytest.raises(ValueError, match=remedy):
        build()
