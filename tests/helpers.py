"""Test channels in plain NumPy, independent of the package's own."""

import subprocess
import sys
from contextlib import contextmanager
from unittest import mock

import numpy as np


def noise(rng, *shape, variance=1.0):
    return np.sqrt(variance / 2) * (rng.normal(size=shape) + 1j * rng.normal(size=shape))


def lattice(rows, cols):
    return np.c_[np.repeat(np.arange(cols), rows), -np.tile(np.arange(rows), cols)].astype(float)


def steering(shape, azimuth_deg, elevation_deg):
    azimuth, elevation = np.radians(azimuth_deg), np.radians(elevation_deg)
    direction = np.stack([np.sin(azimuth) * np.cos(elevation), np.sin(elevation)], axis=-1)
    return np.exp(1j * np.pi * direction @ lattice(*shape).T)


def clustered(rng, blocks, rx, tx, clusters=None, spread_deg=3.0):
    """Blocks of unit power. A cluster is (rx az, rx el, tx az, tx el); by default two new ones."""
    if clusters is None:
        clusters = rng.uniform(-1, 1, (blocks, 2, 4)) * [40, 15, 40, 15]
    clusters = np.broadcast_to(clusters, (blocks, np.shape(clusters)[-2], 4))
    rays = np.repeat(clusters, 8, axis=1)
    rays = np.moveaxis(rays + spread_deg * rng.normal(size=rays.shape), -1, 0)
    gains = noise(rng, *rays.shape[1:], variance=1 / rays.shape[2])
    return np.einsum("bk,bki,bkj->bij", gains, steering(rx, *rays[:2]), steering(tx, *rays[2:]))


def sparse(rng, blocks, rx, tx, count):
    """Blocks of unit power, each of `count` plane waves in a wide sector."""
    angles = np.moveaxis(rng.uniform(-1, 1, (blocks, count, 4)) * [60, 30, 60, 30], -1, 0)
    gains = noise(rng, blocks, count, variance=1 / count)
    return np.einsum("bk,bki,bkj->bij", gains, steering(rx, *angles[:2]), steering(tx, *angles[2:]))


def observe(rng, h, active, no):
    """`active` is one subset, or one for each block."""
    active = np.broadcast_to(active, (*h.shape[:-2], np.shape(active)[-1]))
    z = np.take_along_axis(h, active[..., None, :], axis=-1)
    return z + noise(rng, *z.shape, variance=no)


def error_db(estimate, truth):
    error = np.mean(np.abs(np.asarray(estimate) - truth) ** 2)
    return 10 * np.log10(error / np.mean(np.abs(truth) ** 2) + 1e-40)


def error_ratio(h_hat, err_var, h):
    return np.mean(np.abs(np.asarray(h_hat) - h) ** 2) / np.mean(err_var)


def relative(a, b):
    return np.linalg.norm(np.asarray(a) - b) / np.linalg.norm(b)


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, **options
    )


@contextmanager
def sure_departures():
    """The path model as a plain Gaussian process: no doubt of a direction, and no loading."""

    def as_fitted(*given):
        waves = given[-1]
        return 0 * waves + 1, 0 * abs(waves)

    package = "sionna_gpr.models.block.paths"
    with (
        mock.patch(f"{package}.atoms._LOADING", 0),
        mock.patch(f"{package}.path_posterior._UNTESTED", 0),
        mock.patch(f"{package}.path_posterior._over_departures", as_fitted),
    ):
        yield
