import pytest

from sionna_gpr.benchmarks import PARTS
from sionna_gpr.study import StudyError, load_scenario
from sionna_gpr.study.plan import Plan
from sionna_gpr.study.point import points_of
from sionna_gpr.study.scenario.catalog import METHODS
from sionna_gpr.study.scenario.loading import check_scenario, shipped_scenarios
from sionna_gpr.study.scenario.schema import CHANNELS

SEARCH = "num_starts num_iterations"
# What the first release let a scenario say.
RELEASED = {
    ("link", "gpr gpr_published"): f"{SEARCH} rx_order tx_order learn_noise",
    ("link", "gpr_pooled"): "num_clusters num_iterations",
    ("link", "gpr_tracker"): "num_clusters forgetting adaptive",
    ("link", "sqexp matern"): SEARCH,
    ("link", "omp"): "num_paths oversampling",
    ("link", "amp"): "threshold oversampling num_iterations",
    ("link", "ls isotropic_lmmse known_covariance perfect"): "",
    ("ofdm", "gpr"): "num_iterations",
    ("ofdm", "ls lmmse perfect"): "",
    ("landscape", "gpr_published"): "num_starts",
}


def test_released_names_are_still_offered():
    for (kind, names), keys in RELEASED.items():
        for name in names.split():
            assert set(keys.split()) <= set(METHODS[name].keys[kind])
    assert {*(f"cdl_{x}" for x in "abcde"), "sv_narrow", "sv_wide", "file"} <= set(CHANNELS)
    assert {"speed", "scale", "ofdm", "tracker"} <= set(PARTS)
    paper = (f"paper_{x}" for x in ("energy", "kernels", "landscape", "nmse", "se", "table"))
    others = "calibration", "cdl_a", "few_pilots", "ofdm_coded", "ofdm_subset", "pooling"
    assert {*paper, *others} <= set(shipped_scenarios())


def test_a_predictors_name_does_not_move_the_pilots_of_a_users_own_estimator():
    assert {method.placement for method in METHODS.values() if "prediction" in method.keys} == {
        "designed"
    }


def test_a_newer_name_gives_way_to_a_users_own_estimator():
    released = {name for _, names in RELEASED for name in names.split()}
    assert {name for name, method in METHODS.items() if method.reserved} == released
    plan = Plan.of("ofdm_subset", None, {"joint_lmmse": lambda *_: None})
    assert plan.scenario.estimators[-1].num_active == [8, 16]
    with pytest.raises(StudyError, match="built-in"):
        Plan.of("ofdm_subset", None, {"lmmse": lambda *_: None})


def test_a_newer_channel_gives_way_too():
    scenario = load_scenario("cdl_a", channels={"model": "UMi", "delay_spread_ns": 9})
    assert Plan.of(scenario, {"umi": lambda *_: None}, None).scenario.channels[0].model == "umi"
    with pytest.raises(StudyError, match="'delay_spread_ns' does not apply to 'umi'"):
        Plan.of(scenario, None, None)


def test_keys_without_effect_on_a_narrowband_link_stay_accepted():
    changes = {"carrier_frequency_ghz": 3.5, "training": {"pilot_power_linear": 2}}
    scenario = load_scenario("cdl_a", channels={"model": "cdl_a", "delay_spread_ns": 9}, **changes)
    assert len(points_of(Plan.of(scenario, None, None).scenario)) == 32


@pytest.mark.parametrize(
    ("name", "share", "message"),
    [("cdl_a", 0.5, "does not apply"), ("ofdm_pilots", 0.02, "less than one pilot")],
)
def test_an_impossible_pilot_share_is_explained(name, share, message):
    with pytest.raises(StudyError, match=message):
        check_scenario(load_scenario(name, estimators={"name": "gpr", "pilot_share": share}))
