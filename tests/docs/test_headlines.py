"""The manual's headline figures, measured again. They are those of Sionna 1.2's random streams."""

import re
from pathlib import Path

import numpy as np
import pytest
from frameworks import ON_TORCH, only_tensorflow
from ofdm_links import CARRIER
from sionna.phy import fec, mapping, mimo, ofdm
from sionna.phy.channel.tr38901 import AntennaArray
from sionna.phy.utils import complex_normal, ebnodb2no

from sionna_gpr import OFDMGPRChannelEstimator
from sionna_gpr.benchmarks.ofdm import combs, interference, links
from sionna_gpr.benchmarks.ofdm.ofdm import rivals
from sionna_gpr.benchmarks.ofdm.random_links import through_time_domain
from sionna_gpr.benchmarks.setups import cdl
from sionna_gpr.study import load_scenario, run_study

pytestmark = pytest.mark.slow
RESULTS = Path(__file__).parents[2] / "docs" / "results"


def stated(page, heading):
    """The tables under a heading: for each row, its decimal numbers."""
    text = (RESULTS / f"{page}.md").read_text("utf-8").split(f"## {heading}\n")[1].split("\n## ")[0]
    rows = [x for x in text.splitlines() if x.startswith("|") and re.search(r"\d\.\d", x)]
    return [[float(x) for x in re.findall(r"-?\d+\.\d+", row)] for row in rows]


@only_tensorflow
def test_the_narrowband_table_at_eight_designed_pilots(tmp_path):
    names = "gpr_published", "gpr"
    estimators = [{"name": x, "num_active": 8, "placement": "designed"} for x in names]
    scenario = load_scenario("placement", estimators=estimators, plots=[])
    measured = run_study(scenario, tmp_path, progress=False)["nmse_db"].tolist()
    _, published, _, default, *_ = stated("narrowband", "One block on CDL-A")
    assert measured == pytest.approx([published[1], default[1]], abs=0.2)


@only_tensorflow
def test_the_ofdm_table_and_the_lead_over_lmmse():
    rows, columns = stated("ofdm", "Against LMMSE")[:2], {"gpr": 0, "joint_lmmse": 1, "ls": 3}
    measured = rivals("CDL-B", [0, 20], list(columns), 32)
    for name, column in columns.items():
        nmse = [point["NMSE dB"] for point in measured if point["estimator"] == name]
        assert nmse == pytest.approx([row[column] for row in rows], abs=0.2), name


@only_tensorflow
def test_the_coded_link_crosses_ten_percent_where_stated(tmp_path):
    scenario = load_scenario("ofdm_coded", estimators={"name": "gpr"}, snr_db=[2, 3], plots=[])
    table = run_study(scenario, tmp_path, progress=False)
    slope, intercept = np.polyfit(np.log10(table["bler"]), table["ebno_db"], 1)
    assert intercept - slope == pytest.approx(stated("ofdm", "Against LMMSE")[-1][1], abs=0.3)


@only_tensorflow
def test_the_gain_from_interference_rejection():
    rows = [*interference.rows([-np.inf, -10.0, 0.0, 20.0], 64, 1)]
    assert rows[0]["GPR, rejection"] > rows[0]["GPR, plain"] - 0.1
    table = np.array(stated("ofdm", "Interference")[:4])
    for column, rival in enumerate(("LS, plain", "LS, rejection")):
        gains = [point["GPR, rejection"] - point[rival] for point in rows]
        assert gains == pytest.approx(table[:, 3] - table[:, column], abs=0.5)


@only_tensorflow
def test_a_quarter_of_the_pilots_against_ls_with_all():
    full, thin = (combs.rows([name], 24, 1) for name in ("all", "quarter, thinner"))
    leads = [ls["LS"] - ours["GPR"] for ls, ours in zip(full, thin, strict=True)]
    table = stated("ofdm", "Fewer pilots")
    expected = np.subtract(table[0], table[4][:4])
    assert sorted(leads) == pytest.approx(sorted(expected), abs=0.5)


@pytest.mark.either
@pytest.mark.usefixtures("untraced")
@pytest.mark.parametrize(("index", "lead"), [*enumerate([17.8, 8.9, 3.3, 20.6, 5.9, 20.8])])
def test_a_random_link_keeps_its_lead_over_ls(index, lead):
    """The leads are those on Sionna 2's random streams, from which others differ."""
    assert links.measure(1, index)["lead"] > lead - (0.3 if ON_TORCH else 4)


@pytest.mark.either
def test_a_prefix_of_two_samples_costs_no_more_bits_than_with_ls():
    """The link of Sionna's tutorial on CDL channels, in the time domain."""
    grid = ofdm.ResourceGrid(14, 72, 15e3, 1, 4, 2, (5, 6), True, "kronecker", [2, 11])
    ut, bs = (AntennaArray(1, n, "dual", "cross", "38.901", CARRIER) for n in (2, 4))
    encoder = fec.ldpc.LDPC5GEncoder(int(grid.num_data_symbols), 2 * int(grid.num_data_symbols))
    decoder, streams = (
        fec.ldpc.LDPC5GDecoder(encoder),
        mimo.StreamManagement(np.ones((1, 1), int), 4),
    )
    detector = ofdm.LinearDetector("lmmse", "bit", "app", grid, streams, "qam", 2)
    b = mapping.BinarySource()([48, 1, 4, encoder.k])
    x = ofdm.ResourceGridMapper(grid)(mapping.Mapper("qam", 2)(encoder(b)))
    paths = cdl("C", 100e-9, ut, bs, 3.0)(48, 16, 1 / grid.ofdm_symbol_duration)
    clean, _ = through_time_domain(grid, x, *paths)
    ours = OFDMGPRChannelEstimator(grid, bs, ut)
    estimators, reported = [ours, *(ofdm.LSChannelEstimator(grid, k) for k in ("nn", "lin"))], []
    for ebno_db in (10.0, 30.0):
        no = ebnodb2no(ebno_db, 2, 0.5, grid)
        y = complex_normal(clean.shape, float(no)).numpy() + clean
        estimates = [estimator(y, no) for estimator in estimators]
        ber = [
            np.mean((decoder(detector(y, *estimate, no)) != b).numpy()) for estimate in estimates
        ]
        assert ber[0] <= min(ber[1:])
        reported.append(np.mean(estimates[0][1]))
    assert np.all(np.diff(np.log(reported)) < 0.02)
