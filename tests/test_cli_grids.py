"""`sionna-gpr estimate-grid`, from file to file."""

from pathlib import Path

import numpy as np
import pytest
from frameworks import heavy
from grid_files import dmrs, listed, received
from helpers import error_db, relative
from scipy.io import loadmat, savemat

from sionna_gpr import OFDMGPRChannelEstimator, resource_grid_from_pilots

COMMAND = "estimate-grid", "in.mat", "--subcarrier-spacing-khz", "30"
pytestmark = pytest.mark.usefixtures("untraced")


def by_the_layer(y, pilots, rx, no=None, prefix=0, **options):
    grid = resource_grid_from_pilots(pilots.T[None], 30e3, cyclic_prefix_length=prefix)
    return OFDMGPRChannelEstimator(grid, rx, **options).posterior(y.T[None, None], no)


def as_in_matlab(x):
    return np.asarray(x)[0, 0, :, 0].transpose(3, 2, 0, 1)


def test_both_of_matlabs_forms_give_the_layers_result(cli, rng):
    pilots = dmrs(rng)
    y, h = received(rng, pilots)
    expected = by_the_layer(y, pilots, 3)
    for form in ({"refGrid": pilots}, listed(pilots)):
        savemat("in.mat", {"rxGrid": y, **form})
        printed = cli(*COMMAND, "--out", "out.mat", "--force")
        saved = loadmat("out.mat")
        assert relative(saved["h_hat"], as_in_matlab(expected.mean)) < 1e-4
        assert relative(saved["err_var"], as_in_matlab(expected.variance)) < 1e-3
        assert saved["delay_spread"] == pytest.approx(np.asarray(expected.delay_spread)[0], 1e-3)
    assert error_db(saved["h_hat"], h) < -33
    assert 0.7e-3 < saved["no"].item() < 1.4e-3
    assert "1 slot of 24 subcarriers, 14 symbols, 3 antennas, 2 ports" in printed
    assert f"{10 * np.log10(saved['snr'].item()):.1f} dB" in printed


@heavy
def test_every_option_reaches_the_layer(cli, rng):
    pilots = dmrs(rng, ports=1)
    y = received(rng, pilots, 4)[0] * np.exp(2j * np.pi * 0.08 * np.arange(14))[:, None]
    savemat("in.mat", {"rxGrid": y.astype(np.complex64), "refGrid": pilots, "no": 5.0})
    options = "--rx 2x2 --no 0.01 --symbol-duration-us 41.67 --plot slot.PNG"
    ranges = "--delay-range-ns -500:2000 --doppler-range-hz 1000:3000"
    cli(*COMMAND, "--out", "out.npz", *options.split(), *ranges.split())
    known = {"delay_range": (-500e-9, 2e-6), "doppler_range": (1000, 3000)}
    saved, expected = np.load("out.npz"), by_the_layer(y, pilots, (2, 2), 0.01, 6, **known)
    assert saved["h_hat"].dtype == np.complex64
    assert relative(saved["h_hat"], as_in_matlab(expected.mean)) < 1e-5
    assert saved["doppler_shift"] == pytest.approx(0.08 / 41.67e-6, rel=0.02)
    assert Path("slot.PNG").read_bytes().startswith(b"\x89PNG")


@heavy
def test_data_serve_as_pilots_around_empty_elements(cli, rng):
    """The other comb of the DMRS symbols and the guard carriers are empty, and no file says so."""
    pilots = dmrs(rng, width=48, ports=1)
    data = np.exp(0.5j * np.pi * (rng.integers(4, size=pilots.shape) + 0.5))
    data[:, [2, 11]] = data[:2] = pilots[:2] = 0
    y, h = received(rng, pilots + data)
    savemat("in.mat", {"rxGrid": y, "refGrid": pilots})
    cli(*COMMAND, "--out", "alone.npz")
    cli(*COMMAND, "--out", "aided.npz", "--num-bits-per-symbol", "2")
    alone, aided = (np.load(f"{x}.npz")["h_hat"].reshape(h.shape) for x in ("alone", "aided"))
    assert error_db(aided[2:], h[2:]) < error_db(alone[2:], h[2:]) - 4
    with pytest.raises(RuntimeError, match="as in 4 for 16-QAM, but is 16"):
        cli(*COMMAND, "--out", "wrong.npz", "--num-bits-per-symbol", "16")


@heavy
def test_cdm_lengths_cancel_a_user_that_the_pilots_omit(cli, rng):
    pilots = dmrs(rng, width=48)
    y, h = received(rng, pilots)
    savemat("in.mat", {"rxGrid": y, "refGrid": pilots[..., :1]})
    cli(*COMMAND, "--out", "out.npz", "--cdm-lengths", "2", "1")
    assert relative(np.load("out.npz")["h_hat"].reshape(h.shape[:3]), h[..., 0]) < 0.03


@heavy
def test_a_frame_is_estimated_slot_by_slot_whatever_its_pilots_do(cli, rng, capsys):
    """New scrambling, a slot without pilots, a lost one, a power boost and a cover code swap."""
    first = dmrs(rng)
    pilots = [
        first,
        dmrs(rng),
        0 * first,
        first,
        2 * first,
        first * [1, 0] + dmrs(rng) * [0, 1],
        first,
    ]
    y, h = (
        np.concatenate(x, axis=1) for x in zip(*(received(rng, p) for p in pilots), strict=True)
    )
    y[:, 42:56] = np.nan
    savemat("in.mat", {"rxGrid": y, "refGrid": np.concatenate(pilots, axis=1)})
    with pytest.warns(UserWarning, match="7 slots.* 1 have no pilots and 1 have NaN.* slot 3 "):
        cli(*COMMAND, "--out", "out.mat")
    saved = loadmat("out.mat")
    np.testing.assert_array_equal(np.isnan(saved["snr"][0]), [0, 0, 1, 1, 0, 0, 0])
    assert np.isnan(saved["h_hat"][:, 28:56]).all()
    for slot in (0, 1, 4, 5, 6):
        part = np.s_[:, 14 * slot : 14 * slot + 14]
        expected = as_in_matlab(by_the_layer(y[part], pilots[slot], 3).mean)
        assert relative(saved["h_hat"][part], expected) < 1e-3
    assert error_db(saved["h_hat"][:, :28], h[:, :28]) < -33


@heavy
def test_the_output_has_the_inputs_axes_and_progress_is_shown(cli, rng, monkeypatch):
    monkeypatch.setattr("sionna_gpr.cli.grids._LINE_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.write", (lines := []).append)
    pilots = dmrs(rng, 12, 1)
    y, h = map(np.array, zip(*(received(rng, pilots, 2) for _ in range(20)), strict=True))
    np.savez("in.npz", y=y.transpose(0, 3, 2, 1).reshape(4, 5, 2, 14, 12), p=pilots[..., 0].T)
    options = "--pilots p --axes frame,slot,rx,symbol,subcarrier --out out.npz"
    cli("estimate-grid", "in.npz", *COMMAND[2:], *options.split())
    saved = np.load("out.npz")
    assert saved["snr"].shape == (4, 5)
    assert error_db(saved["h_hat"], h.transpose(0, 3, 4, 2, 1).reshape(4, 5, 2, 1, 14, 12)) < -30
    assert {"[0/20] slots", "[16/20] slots", "[20/20] slots"} <= set(lines)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--out in.mat --force", "would replace the observations"),
        ("--out old.mat", "--force"),
        ("--out out.csv", ".mat or .npz"),
        ("--out out.mat --plot out.bmp", "--plot must end in"),
        ("--out out.mat --plot nowhere/a.png", "Make its folder"),
        ("--out out.mat --subcarrier-spacing-khz 30000", "in kHz"),
        ("--out out.mat --symbol-duration-us 0.0357", "from 33.33"),
        ("--out out.mat --doppler-range-hz 5", "LOW:HIGH"),
        ("--out out.mat --rx 2x2", "has 3 when it is read as 'subcarrier,symbol,rx'"),
        ("--out out.mat --row-by-row", "Give --rx"),
        ("--out out.mat --axes rx,tx,block", "must name subcarrier and symbol"),
        ("--out out.mat --symbols-per-slot 4", "divides"),
        ("--out out.mat --no 1 --learn-noise", "exclude each other"),
        ("--out out.mat --pilots twins", "cannot be told apart"),
        ("--out out.mat --pilots dmrs", "no numeric variable 'dmrs'"),
    ],
)
def test_a_mistake_is_explained_and_nothing_is_written(cli, rng, options, message):
    pilots = dmrs(rng)
    y = received(rng, pilots)[0]
    savemat("in.mat", {"rxGrid": y, "refGrid": pilots, "twins": pilots[..., [0, 0]]})
    Path("old.mat").write_text("kept")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(RuntimeError, match=message):
        cli(*COMMAND, *options.split())
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("mistake", ["counts from 0", "another slot's scrambling"])
def test_pilots_that_do_not_fit_the_grid_get_a_warning(cli, rng, mistake):
    pilots = dmrs(rng, ports=1)
    saved = listed(pilots if mistake == "counts from 0" else dmrs(rng, ports=1))
    saved["refInd"] -= mistake == "counts from 0"
    savemat("in.mat", {"rxGrid": received(rng, pilots)[0], **saved})
    with pytest.warns(UserWarning, match="the pilots do not fit the grid"):
        cli(*COMMAND, "--out", "out.mat")


def test_estimate_names_the_right_command(cli, rng):
    pilots = dmrs(rng)
    grid = {"rxGrid": received(rng, pilots, 2)[0], **listed(pilots)}
    command = "estimate", "in.mat", "--out", "out.mat", "--no", "1"
    savemat("in.mat", grid)
    for options in ("--rx 24 --tx 14", "--rx 2 --tx 1", "--rx 24 --tx 14 --variable rxGrid"):
        with pytest.raises(RuntimeError, match=r"sionna-gpr estimate-grid in\.mat"):
            cli(*command, *options.split())


@heavy
def test_estimate_still_reads_observations_beside_a_grid(cli, rng):
    pilots = dmrs(rng)
    savemat(
        "in.mat", {"rxGrid": received(rng, pilots)[0], "refGrid": pilots, "z": 1j * np.ones((4, 5))}
    )
    cli("estimate", "in.mat", "--out", "out.mat", "--no", "1e-4", "--rx", "2x2", "--tx", "1x5")
    assert error_db(loadmat("out.mat")["h_hat"], 1j) < -30


def test_pilots_may_be_in_a_second_file(cli, rng):
    pilots = dmrs(rng)
    y, _ = received(rng, pilots)
    savemat("in.mat", {"capture": {"rxGrid": y}})
    savemat("listed.mat", listed(pilots))
    np.save("grid.npy", pilots)
    np.savez("two.npz", dmrs=pilots, other=0 * pilots)
    expected = as_in_matlab(by_the_layer(y, pilots, 3).mean)
    for source in ("listed.mat", "grid.npy", "two.npz:dmrs"):
        cli(*COMMAND, "--out", "out.mat", "--force", "--pilots", source)
        assert relative(loadmat("out.mat")["h_hat"], expected) < 1e-4
    with pytest.raises(RuntimeError, match="--pilots FILE"):
        cli(*COMMAND, "--out", "new.mat")
    with pytest.raises(RuntimeError, match="would replace"):
        cli(*COMMAND, "--out", "listed.mat", "--force", "--pilots", "listed.mat")


def test_a_real_grid_of_two_antennas_must_say_where_its_parts_are(cli, rng):
    pilots = dmrs(rng)
    y, _ = received(rng, pilots, 2)
    savemat("in.mat", {"rxGrid": np.stack([y.real, y.imag], axis=2), "refGrid": pilots})
    with pytest.raises(RuntimeError, match="State which"):
        cli(*COMMAND, "--out", "out.mat")
