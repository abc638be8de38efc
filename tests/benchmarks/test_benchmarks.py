import re
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from sionna.phy.mapping import BinarySource

from sionna_gpr.benchmarks import PARTS, Settings, lmmse_orders, run_benchmarks
from sionna_gpr.benchmarks.rate import multiplications
from sionna_gpr.benchmarks.two_users import threshold
from sionna_gpr.numerics import xp

LONG = ("slots", "step", "tracker")  # half a minute each, even when quick


@pytest.mark.slow
@pytest.mark.parametrize(
    "part",
    [
        pytest.param(x, marks=pytest.mark.exhaustive if x in LONG else pytest.mark.either)
        for x in PARTS
    ],
)
def test_every_benchmark_runs_and_prints_figures(part, capsys):
    run_benchmarks([part], Settings(quick=True))
    tables = capsys.readouterr().out.split(
        import_module(f"sionna_gpr.benchmarks.{PARTS[part]}").__doc__
    )[1]
    figures = [float(x) for x in re.findall(r"-?\d+\.\d+", tables)]
    assert len(set(figures)) >= 2


def test_a_benchmark_starts_from_its_own_seed(monkeypatch, capsys):
    def tables(_):
        yield pd.DataFrame(xp.to_numpy(BinarySource()([1, 64])))

    monkeypatch.setattr(lmmse_orders, "tables", tables)
    printed = []
    for seed in (3, 3, 4):
        run_benchmarks(["orders"], Settings(seed=seed))
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1] != printed[2]


def test_products_and_factorisations_are_counted_in_every_turn_of_a_loop():
    x = xp.ones([2, 3, 5], xp.float64)

    @xp.traced
    def work():
        (gram,) = xp.loop(
            lambda _: True,
            lambda _: (xp.matmul(x, x, adjoint_a=True),),
            (xp.zeros([2, 5, 5], xp.float64),),
            4,
        )
        return xp.eigh(gram)

    assert multiplications(work) == {xp.float64: 4 * 2 * 5 * 5 * 3 + 4.5 * 2 * 5**3}


@pytest.mark.parametrize("guess", [0.0, 5.0])
def test_the_search_for_ten_percent_finds_it_from_either_side(guess):
    assert threshold(lambda x: 0.1 * np.exp(2.3 - x), guess, 1e-9) == pytest.approx(2.3)
