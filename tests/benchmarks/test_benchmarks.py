from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from sionna.phy.mapping import BinarySource

from sionna_gpr.benchmarks import PARTS, Settings, run_benchmarks
from sionna_gpr.benchmarks.ofdm import orders
from sionna_gpr.benchmarks.ofdm.pusch import threshold
from sionna_gpr.numerics import xp

# What must hold of every row of a benchmark's tables, even at the size of `--quick`.
EXPECTED = {
    "speed": ["-17 < `NMSE dB` < -13 and `ms/block` > 0"],
    "scale": ["s > 0 and 0 < `peak GB` < 3"],
    "arrays": ["`least lead` > -1 and `median lead` > 0 and `most ratio` < 4"],
    "hardware": ["sounded < LS - 2 and silent < -16 and 0.5 < `sounded ratio` < 2"],
    "unknown": ["positions < numbers - 2 and numbers < LS - 5", "0.7 < sounded < 1.6"],
    "tracker": ["`start 65-96`.str.fullmatch('-(9|1.)[.]. [(][+-]0[.].[)]')"],
    "time": ["`NMSE dB` < -12 and `ms/block` > 0", "`ms/user` > 0"],
    "beams": ["`NMSE dB` < -11", "ours < NOMP and ours < OMP"],
    "near": ["`NMSE dB` < -1 and `err/var` > 0.2"],
    "weights": ["`fitted half` <= `fitted half`.iloc[0] < -5"],
    "trained": [
        "-10.5 < ours < -7.5 and 0.5 < `err/var` < 2",
        "ours.astype('float') < 0.15 and holding.astype('float') > 0.5",
    ],
    "coverage": ["88 < sounded < 99 and 88 < silent < 99"],
    "ofdm": [
        "`NMSE dB: joint_lmmse` < `NMSE dB: ls` - 6 < -22",
        "0.7 < `err/var: joint_lmmse` < 1.5",
    ],
    "orders": ["-2.5 < `our lead` < 1.5 and ours < -`SNR dB` - 5"],
    "small": ["LMMSE - 0.5 < ours < LMMSE + 2.3 and 0.7 < `err/var` < 1.5", "ours < 0.45 < LS"],
    "slots": ["-29 < `NMSE dB` < -26 and `ms/slot` > 0"],
    "step": ["BLER == 0 and `ms/slot` > 0"],
    "links": [
        "`least lead` > 10",
        "0.5 < `err/var` < 2 or (link == 200 and 0.25 < `err/var` < 2)",
        "link == 200",  # at most one of the two is listed as misreported
    ],
    "interference": ["`GPR NMSE` < `LS NMSE` - 5 and `GPR, rejection` > `LS, rejection`"],
    "combs": ["GPR < LS - 3 and 0.5 < `err/var` < 2.5"],
    "pusch": ["3 < `Eb/N0 dB` < 7.5 or detector != 'LMMSE'", "perfect >= `GPR, data` >= GPR"],
    "data": ["perfect <= data < pilots - 0.2 and directed < pilots and 0.5 < `error ratio` < 2"],
    "packets": ["ours < textbook - 0.5 < -26 and 0.4 < `err/var` < 2.5", "ours < textbook"],
    "files": ["s > 0 and `arrays GB` < 0.01"],
    "bench": ["estimator != 'ours' or `NMSE at 0 dB` < -20"],
}


@pytest.mark.slow
@pytest.mark.either
@pytest.mark.parametrize("part", PARTS)
def test_every_benchmark_prints_figures_that_make_sense(part, capsys, monkeypatch):
    module, tables = import_module(f"sionna_gpr.benchmarks.{PARTS[part]}"), []
    measure = module.tables
    monkeypatch.setattr(module, "tables", lambda x: tables.extend(measure(x)) or tables)
    run_benchmarks([part], Settings(quick=True))
    printed = capsys.readouterr().out
    assert len(tables[0])
    for table, expected in zip(tables, EXPECTED[part], strict=True):
        assert all(f"{x:.2f}" in printed for x in table.select_dtypes(float).stack().dropna())
        assert len(table.query(expected)) == len(table), table.to_string()


def test_a_benchmark_starts_from_its_own_seed(monkeypatch, capsys):
    def tables(_):
        yield pd.DataFrame(xp.to_numpy(BinarySource()([1, 64])))

    monkeypatch.setattr(orders, "tables", tables)
    printed = []
    for seed in (3, 3, 4):
        run_benchmarks(["orders"], Settings(seed=seed))
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1] != printed[2]


@pytest.mark.parametrize("guess", [0.0, 5.0])
def test_the_search_for_ten_percent_finds_it_from_either_side(guess):
    assert threshold(lambda x: 0.1 * np.exp(2.3 - x), guess, 1e-9) == pytest.approx(2.3)
