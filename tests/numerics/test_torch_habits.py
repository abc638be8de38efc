"""Compiling, moving and saving, as users of PyTorch do it; and what a call asks of a device."""

import io
from collections import Counter
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from catalogue import ACTIVE, BLOCKS, ESTIMATORS, RX, TX, matrices, pilots, tensors
from frameworks import only_torch, torch
from helpers import relative
from ofdm_links import BS, ONE, channels, pusch, receive
from sionna.phy import nr

import sionna_gpr as gpr
from sionna_gpr import baselines, link
from sionna_gpr.link.seeding import seeded
from sionna_gpr.numerics import xp

pytestmark = [only_torch, pytest.mark.filterwarnings("ignore::sionna_gpr.PlacementWarning")]


def result(function, *arguments):
    with seeded(0):
        return tensors(function(*arguments))


def assert_compiles(function, *arguments):
    torch.compiler.reset()
    torch.testing.assert_close(
        result(torch.compile(function), *arguments), result(function, *arguments)
    )


def test_the_catalogue_has_every_public_block():
    public = {name: getattr(x, name) for x in (gpr, baselines, link) for name in x.__all__}
    classes = {name: x for name, x in public.items() if isinstance(x, type)}
    blocks = {name for name, x in classes.items() if issubclass(x, torch.nn.Module)}
    assert blocks - set(BLOCKS) == {"SubsetPilotPattern"}  # which is not called


@pytest.mark.parametrize("name", BLOCKS)
def test_a_block_compiles_in_every_form(name):
    layer, arguments, methods = BLOCKS[name]()
    usual = result(layer, *arguments)
    for function in (layer, lambda *x: layer(*x), *(getattr(layer, x) for x in methods)):
        assert_compiles(function, *arguments)
    torch.compiler.reset()
    layer.compile()
    torch.testing.assert_close(result(layer, *arguments), usual)


def test_so_do_the_other_methods_and_the_metrics():
    tracker, (*_, state), _ = BLOCKS["GPRChannelTracker"]()
    posterior, h = gpr.GPRChannelEstimator(RX, TX, ACTIVE).posterior(*pilots()), matrices()
    slot, received, _ = BLOCKS["OFDMGPRChannelEstimator"]()
    for use in [
        (tracker.initial_state, 2),
        (tracker.clusters, state),
        *((getattr(posterior, x),) for x in ("clusters", "covariance", "rx_covariance")),
        (posterior.sample, 2),
        (slot.posterior(*received).delay_profile,),
        (BLOCKS["CDLChannel"]().layer.clusters,),
        (link.SalehValenzuela(RX, TX).draw, 2),
        (BLOCKS["MIMOLink"]().layer.evaluate, h[None], 10.0),
        (BLOCKS["OFDMLink"]().layer.noise_variance, 3.0),
        (link.nmse, h, 2 * h),
        *(
            (x, h, h + 0.1, 10.0)
            for x in (link.sinr, link.spectral_efficiency, link.beamforming_se)
        ),
    ]:
        assert_compiles(*use)


def test_links_take_a_compiled_estimator():
    coded, arguments, _ = BLOCKS["OFDMLink"]()
    usual, coded.estimator = result(coded, *arguments), torch.compile(coded.estimator)
    torch.testing.assert_close(result(coded, *arguments), usual)
    source = BLOCKS["NarrowbandChannel"]().layer
    for name in ("GPRChannelEstimator", "PooledGPRChannelEstimator", "GPRChannelTracker"):
        estimator = BLOCKS[name]().layer
        options = {"num_blocks": 2} if "Tracker" in name else {"use_error_covariance": True}
        plain, compiled = (
            result(link.MIMOLink(source, x, **options).measure, 1, 10.0)
            for x in (estimator, torch.compile(estimator))
        )
        torch.testing.assert_close(compiled, plain)


def reloaded(model):
    torch.save(model, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def test_a_loaded_layer_follows_its_grids_pilots(rng):
    transmitter = pusch(blocks=2)
    layer = gpr.OFDMGPRChannelEstimator(transmitter.resource_grid, BS)
    transmitter, receiver = reloaded([transmitter, nr.PUSCHReceiver(transmitter, layer)])
    transmitter.pilot_pattern.pilots = pusch(blocks=2, slot=7).pilot_pattern.pilots
    grid, (x, bits) = transmitter.resource_grid, transmitter(2)
    y, _ = receive(rng, grid, channels(grid, ONE, slots=2), 1e-3, x)
    np.testing.assert_array_equal(receiver(y, 1e-3), bits)


@pytest.mark.parametrize("file", ["blocks_3.pt", "blocks_6.pt"], ids=["0.3", "0.4"])
def test_what_a_release_saved_still_runs(file):
    """A fixture is `torch.save` of some blocks, each with its `result`, by that release."""
    saved = torch.load(Path(__file__).parents[1] / "formats" / file, weights_only=False)
    assert len(saved) >= 5
    for name, (layer, arguments, expected) in saved.items():
        # These have another model since, and agree only as well as both fit the channel.
        limit = 2e-2 if name in ("OFDMGPRChannelEstimator", "beams") else 1e-3
        assert relative(result(layer, *arguments)[0], expected) < limit, name


def test_the_manuals_class_for_sionna_bench_works_as_its_harness_builds_it(rng):
    page = (Path(__file__).parents[2] / "docs" / "guide" / "pusch.md").read_text("utf-8")
    exec(page.split("```py\n")[1].split("```")[0], names := {})
    grid = pusch(blocks=2).resource_grid
    y, h = receive(rng, grid, np.ones((2, 1, 16, 1, 1, 14, 24)), 0.01)
    estimator = names["GPR"](grid, precision="single", device="cpu")
    assert isinstance(estimator, names["BaseChannelEstimator"])
    assert relative(estimator(torch.as_tensor(y), torch.tensor(0.01))[0], h) < 0.02


def operations(layer, *arguments):
    """Those of a second call, and the passes that its loops make."""
    counts, loop = Counter(), xp.loop

    class Counting(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, operation, _, args=(), kwargs=None):
            counts[operation.overloadpacket.__name__] += 1
            return operation(*args, **(kwargs or {}))

    def counted_loop(condition, *rest):
        return loop(lambda *state: counts.update(["pass"]) or condition(*state), *rest)

    layer(*arguments)
    with Counting(), mock.patch.object(xp, "loop", counted_loop):
        layer(*arguments)
    return counts


@pytest.mark.parametrize("name", [*ESTIMATORS, "InterferenceRejection", "SubsetSounding"])
def test_a_second_call_sends_the_device_no_constant_and_seldom_waits_for_it(name):
    layer, arguments, _ = BLOCKS[name]()
    counts = operations(layer, *arguments)
    assert counts["lift_fresh"] <= 1  # `active`, if it is a list
    waits = counts["pass"] * (1 + (name == "data as pilots"))  # it also counts the unsettled slots
    assert counts["_local_scalar_dense"] <= waits + 4  # and the checks of the input


def test_the_links_of_a_pool_share_its_operations():
    layer, (z, no), _ = BLOCKS["PooledGPRChannelEstimator"]()
    one, four = (operations(layer, z.repeat(n, 1, 1, 1), no).total() for n in (1, 4))
    assert four < 1.1 * one


def test_to_moves_the_constants_and_the_blocks_within():
    from sionna_gpr.numerics.on_torch.devices import _CONSTANTS

    model, arguments, _ = BLOCKS["MIMOLink"]()
    model(*arguments)
    kept = [*_CONSTANTS[model._estimator].values()]
    assert [*_CONSTANTS[model.half()._estimator].values()] == kept  # and not cast
    assert {part.device for part in model.to("meta").modules() if hasattr(part, "device")} == {
        "meta"
    }
    assert [x.is_meta for x in _CONSTANTS[model._estimator].values()] == [True] * len(kept)
    assert kept


def test_a_moved_layer_works_where_it_is_now():
    layer, (z, no), _ = BLOCKS["IsotropicLMMSEEstimator"]()
    layer(z, no)
    with mock.patch.object(xp, "require"):  # it has no data to check
        assert all(x.is_meta for x in layer.to("meta")(z, no))


def test_constants_made_for_inference_still_pass_gradients():
    layer, (z, no), _ = BLOCKS["GPRChannelEstimator"]()
    with torch.inference_mode():
        layer(z, no)
    layer(z.requires_grad_(), no)[0].abs().sum().backward()
    assert z.grad.abs().min() > 0


def test_a_users_subclass_keeps_what_it_added():
    from own_layers import Calibrated

    layer, (z, no) = Calibrated(0.5), pilots()
    with torch.no_grad():
        layer.gain *= 3
        layer.after.weight.fill_(2)
        layer.offset += 1
    layer._note = "trained"
    old = torch.load(Path(__file__).parents[1] / "formats" / "subclass_8.pt", weights_only=False)
    for twin in (reloaded(layer.eval()), old):
        assert (type(twin), twin._note, twin.training) == (Calibrated, "trained", False)
        torch.testing.assert_close(twin.state_dict(), layer.state_dict())
        torch.testing.assert_close(twin(z, no), layer(z, no))
        assert twin.gain.requires_grad
