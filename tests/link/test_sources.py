"""Large 3GPP channels, and datasets."""

import numpy as np
import pytest
from frameworks import ON_TORCH, compiled, heavy, only_tensorflow, only_torch, tensor, tf
from helpers import noise
from ofdm_links import kronecker
from sionna.phy.channel import CIRDataset, tr38901
from sionna.phy.channel.tr38901 import AntennaArray, ChannelCoefficientsGenerator

from sionna_gpr.link import CDLChannel, NarrowbandChannel, OFDMLink, UrbanChannel, pieces
from sionna_gpr.link.seeding import seeded

RX, TX = (AntennaArray(1, n, "dual", "cross", "38.901", 28e9) for n in (3, 2))


@pytest.mark.parametrize(
    "build",
    [
        lambda: CDLChannel("D", RX, TX),
        pytest.param(
            lambda: UrbanChannel("umi", RX, TX), marks=[pytest.mark.slow] * (not ON_TORCH)
        ),
    ],
)
def test_pieces_are_small_and_give_the_channels_of_a_whole_draw(build, monkeypatch):
    channel, sizes = build(), []
    rays = ChannelCoefficientsGenerator._step_11_nlos

    def watched(*arguments):
        sizes.append(np.prod((h := rays(*arguments)).shape))
        return h

    def draw(entries):
        sizes.clear()
        monkeypatch.setattr(pieces, "_ENTRIES", entries)
        with seeded(3):
            h = np.array(channel(5))
        assert 0 < max(sizes) <= entries
        return h

    monkeypatch.setattr(ChannelCoefficientsGenerator, "_step_11_nlos", watched)
    whole, size = draw(2**24), sizes[0]
    for entries in (size // 2, size // 7):  # some blocks, and some antennas of one
        np.testing.assert_allclose(draw(entries), whole, atol=2e-6)


@only_torch
def test_pieces_keep_a_handsets_field_pattern(monkeypatch):
    handset = tr38901.HandheldUTArray(carrier_frequency=28e9, antenna_pattern="38.901-handheld")
    channel = NarrowbandChannel(
        tr38901.CDL("A", 20e-9, 28e9, handset, TX, "downlink"), mean_power=1
    )
    draws = []
    for entries in (2**24, 1):
        monkeypatch.setattr(pieces, "_ENTRIES", entries)
        with seeded(3):
            draws.append(np.array(channel(3)))
    np.testing.assert_allclose(*draws, atol=2e-6)


def test_paths_too_many_to_hold_are_summed_on_the_way(monkeypatch):
    channel = CDLChannel("A", RX, TX)
    with seeded(3):
        whole = np.array(channel(40))
    monkeypatch.setattr(pieces, "_ENTRIES", 23 * 20 * 4 * 3)
    with seeded(3), pieces.in_pieces(channel.model, summed=True, needed=2):
        a, _ = channel.model(40, 1, 1.0)
    assert a.shape[5] == 1
    h = np.array(a).reshape(40, 6, 4) * channel.mean_power**-0.5
    np.testing.assert_allclose(h[:2], whole[:2], atol=1e-5)


def dataset(a, batch_size=3):
    def generator():
        return ((x.astype(np.complex64), np.zeros((1, 1, 2), np.float32)) for x in a)

    return CIRDataset(generator, batch_size, *a.shape[1:])


def test_a_dataset_gives_the_batch_that_is_asked_for(rng):
    a = noise(rng, 10, 1, 3, 1, 4, 2, 1)
    channel = NarrowbandChannel(own := dataset(a), mean_power=1.0)
    h = np.array(channel(10))
    np.testing.assert_allclose(
        np.sort(h[:, 0, 0].real), np.sort(a[:, 0, 0, 0, 0].real.sum(axis=(1, 2))), atol=1e-6
    )
    assert (channel(1).shape[0], channel(23).shape[0], own()[0].shape[0]) == (1, 23, 3)


@only_tensorflow
def test_a_dataset_follows_a_batch_size_in_a_graph(rng):
    channel = NarrowbandChannel(dataset(noise(rng, 10, 1, 3, 1, 4, 2, 1)), mean_power=1.0)
    assert compiled(channel)(tf.constant(7)).shape == (7, 3, 4)


@heavy
def test_a_still_dataset_drives_a_coded_link(rng):
    link = OFDMLink(kronecker(), dataset(noise(rng, 10, 1, 6, 1, 2, 2, 1)), "ls")
    b, b_hat = link(5, 30.0)
    assert b.shape[0] == 5
    np.testing.assert_array_equal(b, b_hat)


def test_a_model_that_ignores_the_batch_size_is_named_as_the_cause(rng):
    a = noise(rng, 3, 1, 3, 1, 4, 2, 1).astype(np.complex64)
    channel = NarrowbandChannel(lambda *_: (tensor(a), None), mean_power=1.0)
    with pytest.raises(ValueError, match=r"drew 3 blocks when asked for 5\. Its first argument"):
        channel(5)
