"""Channels, links and studies whose blocks follow each other in time."""

import numpy as np
import pytest
from sionna.phy.channel import FlatFadingChannel
from sionna.phy.channel.tr38901 import TDL, AntennaArray

from sionna_gpr import PooledGPRChannelEstimator, hopping_schedule
from sionna_gpr.link import CDLChannel, MIMOLink, UrbanChannel
from sionna_gpr.numerics import xp
from sionna_gpr.study import StudyError, run_study

ARRAY = AntennaArray(1, 4, "single", "V", "omni", 28e9)


def change(h):
    """From one block to the next, over the power."""
    return np.mean(abs(np.diff(h, axis=-3)) ** 2) / np.mean(abs(h) ** 2)


@pytest.mark.parametrize(("kind", "model"), [(CDLChannel, "B"), (UrbanChannel, "umi")])
def test_a_block_period_makes_blocks_consecutive(kind, model):
    channel = kind(model, ARRAY, ARRAY, speed=2.0, block_period=1e-4)
    most = (2 * np.pi * 2.0 * 28e9 / 3e8 * 1e-4) ** 2  # if every ray had the largest shift
    runs = np.array(channel.runs(8, 20))
    assert runs.shape == (8, 20, 4, 4)
    assert most / 20 < change(runs) < most
    assert change(runs[:, 0]) > 1
    assert change(np.array(channel(20))) < most


def test_a_link_moves_a_sionna_model_in_a_graph():
    model = TDL("A", 30e-9, 28e9, min_speed=0.1, max_speed=0.1, num_rx_ant=2, num_tx_ant=4)
    pool = PooledGPRChannelEstimator(
        2, 4, hopping_schedule(4, 2, 16, all_antennas=True), paths=False
    )
    link = MIMOLink(model, pool, block_period=1e-4)
    nmse = np.array(xp.traced(link.measure)(xp.asarray(3), 20.0).nmse)
    assert nmse.shape == (48,)
    assert nmse.mean() < 0.003


def test_a_block_period_needs_a_channel_that_can_move():
    with pytest.raises(ValueError, match="channel that moves"):
        MIMOLink(FlatFadingChannel(2, 2), "perfect", block_period=1e-3)
    with pytest.raises(ValueError, match="Give it once"):
        MIMOLink(CDLChannel("A", ARRAY, ARRAY, block_period=1e-4), "perfect", block_period=1e-3)


def test_a_study_sweeps_the_speed(tmp_path):
    scenario = {
        "num_blocks": 32,
        "snr_db": 10,
        "plots": ["speed_nmse", "se"],
        "rx_array": {"rows": 1, "cols": 2},
        "tx_array": {"rows": 1, "cols": 4},
        "training": {"pool_blocks": 16, "block_period_ms": 0.125},
        "channels": {"model": "cdl_b", "element_pattern": "omni", "speed_m_per_s": [0, 60]},
        "estimators": {
            "name": "gpr_pooled",
            "num_active": 2,
            "placement": "covering",
            "paths": False,
        },
    }
    results = run_study(scenario, tmp_path, progress=False)
    assert list(results.speed_m_per_s) == [0, 60]
    assert results.nmse_db[0] < results.nmse_db[1] - 6
    assert (tmp_path / "speed_nmse.png").exists()
    with pytest.raises(StudyError, match="block_period_ms"):
        run_study(scenario | {"training": {}}, tmp_path / "other")


def test_a_prediction_study_ranks_the_predictors(tmp_path):
    names = "perfect", "gpr_predictor", "prony", "wiener", "last_estimate"
    scenario = {
        "kind": "prediction",
        "num_blocks": 2,
        "carrier_frequency_ghz": 3.5,
        "rx_array": {"rows": 1, "cols": 8},
        "tx_array": {"rows": 1, "cols": 1},
        "prediction": {"num_users": 2, "num_subcarriers": 24},
        "channels": {"model": "cdl_a", "delay_spread_ns": 300, "speed_m_per_s": 6},
        "estimators": [{"name": name} for name in names],
    }
    results = run_study(scenario, tmp_path, progress=False).set_index("estimator")
    assert results.se.idxmax() == "perfect"
    assert results.se.idxmin() == "last_estimate"
    assert np.all(results.nmse_db[list(names[1:4])] < -4)
    assert 0.5 < results.error_ratio["gpr_predictor"] < 2
    with pytest.raises(StudyError, match="whole periods"):
        run_study(scenario | {"prediction": {"horizon_ms": 2.5}}, tmp_path / "other")


@pytest.mark.parametrize(("kind", "model"), [(CDLChannel, "C"), (UrbanChannel, "uma")])
def test_an_uplink_fades_as_its_downlink_does(kind, model):
    """Rays are spread far more widely at the terminal, which moves, than at the base station."""
    one = AntennaArray(1, 1, "single", "V", "omni", 28e9)

    def doppler_spread(direction):
        channel = kind(model, one, one, direction=direction, speed=10.0, block_period=1e-4)
        h = np.array(channel.runs(64, 100))[..., 0, 0]
        correlation = np.mean(h[:, 1:] * h[:, :-1].conj(), axis=1) / np.mean(abs(h[:, 1:]) ** 2, 1)
        return np.median(np.sqrt(np.maximum(1 - abs(correlation), 0)))

    assert doppler_spread("uplink") == pytest.approx(doppler_spread("downlink"), rel=0.2)
