"""From an OFDM pilot pattern to direct observations of each stream's channel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_MAX_TILE_SYMBOLS = 4
_MAX_TILE_SUBCARRIERS = 64
_MAX_NOISE_GAIN = (1.01, 10.0)  # orthogonal codes if there are any, or else merely independent


@dataclass(frozen=True, eq=False)
class Observations:
    """Observation k is ``sum(weights[k] * y[elements[k]])``: the channel of `stream` k, noisy."""

    stream: np.ndarray  # [n], counted over all transmitters
    elements: np.ndarray  # [n, tile], into the flattened [symbols, effective subcarriers]
    weights: np.ndarray  # [n, tile]

    @property
    def noise_gain(self) -> np.ndarray:
        return (np.abs(self.weights) ** 2).sum(axis=1)

    def centre(self, coordinate: np.ndarray) -> np.ndarray:
        """The mean of a coordinate of the resource elements that make up each observation."""
        used = self.weights != 0
        return (coordinate.ravel()[self.elements] * used).sum(axis=1) / used.sum(axis=1)


def despread(pilots: np.ndarray) -> Observations:
    """Separate the streams of ``pilots [streams, symbols, subcarriers]``, zero where silent.

    A resource element that one stream has to itself is one observation. Elements shared by code,
    as with 5G's DMRS (TS 38.211, 6.4.1.1.3), are cut into the smallest tiles that separate their
    streams, and a tile is one observation of each.
    """
    flat = pilots.reshape(len(pilots), -1)
    patterns, kind = np.unique(flat.T != 0, axis=0, return_inverse=True)
    parts = []
    for k, sending in enumerate(patterns):
        streams = np.flatnonzero(sending)
        if len(streams):
            where = np.flatnonzero(kind.ravel() == k)
            tiles, weights = _smallest_tiles(flat[streams], where, pilots.shape[2], streams)
            parts += [(np.full(len(tiles), s), tiles, weights[:, i]) for i, s in enumerate(streams)]
    if not parts:
        raise ValueError(
            "The resource grid has no pilots. Give it a `pilot_pattern`, such as 'kronecker'."
        )
    width = max(tiles.shape[1] for _, tiles, _ in parts)

    def joined(column: int) -> np.ndarray:
        arrays = [part[column] for part in parts]
        return np.concatenate([np.pad(x, [(0, 0), (0, width - x.shape[1])]) for x in arrays])

    return Observations(np.concatenate([part[0] for part in parts]), joined(1), joined(2))


def _smallest_tiles(
    pilots: np.ndarray, where: np.ndarray, num_subcarriers: int, streams: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Tiles ``[n, size]`` of the elements `where`, and weights ``[n, streams, size]``."""
    symbol = where // num_subcarriers
    rows = [where[symbol == t] for t in np.unique(symbol)]
    shapes = [
        (height, width)
        for height in range(1, min(len(rows), _MAX_TILE_SYMBOLS) + 1)
        for width in range(1, min(max(map(len, rows)), _MAX_TILE_SUBCARRIERS) + 1)
        if height * width >= len(pilots)
    ]
    for limit in _MAX_NOISE_GAIN:
        for height, width in sorted(shapes, key=lambda shape: (shape[0] * shape[1], shape[0])):
            tiles = _tiles(rows, height, width)
            if len(tiles) == 0:
                continue
            codes = np.moveaxis(pilots[:, tiles], 0, -1)  # [n, size, streams]
            weights = np.linalg.pinv(codes)
            separates = np.allclose(weights @ codes, np.eye(len(pilots)), atol=1e-5)
            loss = (np.abs(weights) ** 2).sum(axis=2) * (np.abs(codes) ** 2).sum(axis=1)
            if separates and loss.max() <= limit:
                return tiles, weights
    raise ValueError(
        f"Streams {streams.tolist()} send pilots on the same resource elements, with sequences "
        "that cannot be told apart. Give each its own elements, cover code or DMRS port."
    )


def _tiles(rows: list[np.ndarray], height: int, width: int) -> np.ndarray:
    tiles = [np.zeros((0, height * width), int)]
    for first in range(0, len(rows) - height + 1, height):
        band = rows[first : first + height]
        count = min(map(len, band)) // width
        tiles.append(np.hstack([row[: count * width].reshape(count, width) for row in band]))
    return np.concatenate(tiles)
