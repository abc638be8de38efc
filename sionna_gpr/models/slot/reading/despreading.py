"""From an OFDM pilot pattern to direct observations of each stream's channel."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ....numerics import Tensor, abs2, scaled, xp
from ....numerics.linalg import psd_inverse

_MAX_TILE_SYMBOLS = 4
_MAX_TILE_SUBCARRIERS = 64
_MAX_COVER_CODE = 8  # the longest among scrambled streams; 5G's have up to 4 elements
_MAX_NOISE_GAIN = 10.0  # of codes that are independent but not orthogonal
# Two streams count as scrambled against each other if the ratio of their pilots looks like noise:
# its periodogram over delay and Doppler has no peak. That of n random symbols exceeds log(n) plus
# this margin, times its mean, once in 5,000.
_PEAK_MARGIN = 10.0
_MAX_AMBIGUITY = 0.7  # caps that limit, as a fraction of the peak that equal pilots would give


@dataclass(frozen=True, eq=False)
class Observations:
    """Observation k is a weighted sum of ``y[elements[k]]``: the channel of `stream` k, noisy.

    The resource elements of one observation are its *tile*. Its *partners* are its stream and the
    streams that a cover code separates from it there.

    The weights are computed from the pilots of each call, which may be scrambled anew.
    """

    elements: np.ndarray  # [n, tile], into the flattened [symbols, effective subcarriers]
    used: np.ndarray  # [n, tile], false where a smaller tile is padded
    partners: np.ndarray  # [n, j]: its stream, then those that its weights null; -1 pads
    scrambled: np.ndarray  # [n], whether it holds further streams, under another scrambling
    noise_gain: np.ndarray  # [n], its noise variance over that of one resource element

    def __getitem__(self, index: np.ndarray) -> Observations:
        return Observations(*(getattr(self, field.name)[index] for field in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence[Observations]) -> Observations:
        """The observations of all `parts`, padded to the largest tile and the most partners."""

        def padded(arrays: list[np.ndarray], **padding: Any) -> np.ndarray:
            width = max(x.shape[1] for x in arrays)
            wide = [np.pad(x, [(0, 0), (0, width - x.shape[1])], **padding) for x in arrays]
            return np.vstack(wide)

        return cls(
            elements=padded([x.elements for x in parts], mode="edge"),
            used=padded([x.used for x in parts]),
            partners=padded([x.partners for x in parts], constant_values=-1),
            scrambled=np.concatenate([x.scrambled for x in parts]),
            noise_gain=np.concatenate([x.noise_gain for x in parts]),
        )

    @property
    def stream(self) -> np.ndarray:
        """The stream of each observation, numbered over all transmitters."""
        return self.partners[:, 0]

    def centre(self, coordinate: np.ndarray) -> np.ndarray:
        """The mean of a coordinate of the resource elements that make up each observation."""
        return np.average(coordinate.ravel()[self.elements], axis=1, weights=self.used)

    def codes(self, pilots: Tensor) -> Tensor:
        """The partners' pilots ``[n, j, tile]``, from ``pilots [streams, resource elements]``."""
        places = np.maximum(self.partners, 0)[..., None] * pilots.shape[1] + self.elements[:, None]
        present = (self.partners >= 0)[..., None] & self.used[:, None]
        return xp.take(xp.reshape(pilots, [-1]), places) * xp.asarray(present, pilots.dtype)

    def weights(self, codes: Tensor) -> Tensor:
        """Zero-forcing weights ``[..., n, tile]`` for ``codes [..., n, j, tile]``.

        With the conjugate codes as the rows of ``A``, they are the first row of ``(A A^H)^-1 A``.
        """
        codes = xp.conj(codes)
        if codes.shape[-2] == 1:
            return scaled(codes, 1 / xp.sum(abs2(codes), -1, keepdims=True))[..., 0, :]
        padding = xp.asarray(np.eye(codes.shape[-2]) * (self.partners < 0)[..., None], codes.dtype)
        inverse = psd_inverse(xp.matmul(codes, codes, adjoint_b=True) + padding)
        return (inverse[..., :1, :] @ codes)[..., 0, :]

    def suit(self, pilots: Tensor, original: np.ndarray) -> Tensor:
        """Whether `pilots` lie where the `original` ones did, and are as easily told apart."""
        in_place = xp.equal(xp.not_equal(pilots, 0), original.reshape(pilots.shape) != 0)
        gain = xp.sum(abs2(self.weights(self.codes(pilots))), axis=-1)
        as_noisy = xp.abs(gain / xp.asarray(self.noise_gain) - 1) < 1e-3
        gram = abs2(xp.matmul(pilots, pilots, adjoint_b=True))
        norm = xp.sqrt(xp.diagonal(gram))
        # No two streams may send the same sequence, which would reach the Cauchy-Schwarz bound.
        distinct = xp.with_diagonal(gram, 0 * norm) <= 0.999 * norm[:, None] * norm
        return xp.all(in_place) & xp.all(as_noisy) & xp.all(distinct)


def despread(pilots: np.ndarray) -> Observations:
    """Separate the streams of ``pilots [streams, symbols, subcarriers]``, zero where silent.

    A resource element that one stream has to itself is one observation. Elements shared by code,
    as with 5G's DMRS (TS 38.211, 6.4.1.1.3), are cut into the smallest tiles that separate their
    streams, and a tile is one observation of each. Streams that differ only by scrambling stay
    in each other's observations, where they look like noise until they are cancelled.
    """
    flat = pilots.reshape(len(pilots), -1)
    # Resource elements are taken together if the same set of streams sends on them.
    patterns, pattern_of_element = np.unique(flat.T != 0, axis=0, return_inverse=True)
    parts = []
    for k, sending in enumerate(patterns):
        if len(streams := np.flatnonzero(sending)):
            shared = (pattern_of_element.ravel() == k).reshape(pilots.shape[1:])
            tiles, gain, nulled = _smallest_tiles(pilots[streams] * shared, streams)
            for i, stream in enumerate(streams):
                partners = np.tile(np.r_[stream, streams[nulled[i]]], (len(tiles), 1))
                part = Observations(
                    elements=tiles,
                    used=np.ones_like(tiles, bool),
                    partners=partners,
                    scrambled=np.full(len(tiles), partners.shape[1] < len(streams)),
                    noise_gain=gain[:, i],
                )
                parts.append(part)
    if not parts:
        raise ValueError(
            "The resource grid has no pilots. Give it a `pilot_pattern`, such as 'kronecker'."
        )
    return Observations.joined(parts)


def _smallest_tiles(pilots: np.ndarray, streams: np.ndarray) -> tuple[np.ndarray, ...]:
    """The smallest tiles that separate ``s`` streams which send on the same resource elements.

    It returns the tiles ``[n, size]``, the noise gains ``[n, s]``, and a mask ``[s, s]`` of the
    streams that each one nulls. Orthogonal codes are tried first, then merely independent ones.
    """
    itself = np.eye(len(pilots), dtype=bool)
    scrambled = _scrambled(pilots)
    for tiles, gram in _tilings(pilots):
        power = np.diagonal(gram, axis1=1, axis2=2).real
        orthogonal = np.all(np.abs(gram) ** 2 < 1e-8 * power[:, None] * power[..., None], axis=0)
        # In a single large tile, random sequences can be orthogonal by accident.
        if np.all(orthogonal | itself) and (len(tiles) > 1 or tiles.shape[1] == len(pilots)):
            return tiles, 1 / power, orthogonal
        if tiles.shape[1] <= _MAX_COVER_CODE and np.all(orthogonal | itself | scrambled):
            return tiles, 1 / power, orthogonal
    for tiles, gram in _tilings(pilots):
        if np.all(np.linalg.cond(gram) < 1e6):
            gain = np.linalg.inv(gram)[:, itself].real
            if np.max(gain * gram[:, itself].real) <= _MAX_NOISE_GAIN:
                return tiles, gain, ~itself
    raise ValueError(
        f"Streams {streams.tolist()} send pilots on the same resource elements, with sequences "
        "that cannot be told apart. Give each its own elements, cover code, port or scrambling."
    )


def _scrambled(pilots: np.ndarray) -> np.ndarray:
    """For each pair of streams, whether the ratio of their pilots is like noise."""
    pilots = pilots[:, pilots.any(axis=(0, 2))]
    scrambled = np.zeros((len(pilots), len(pilots)), bool)
    for i, j in zip(*np.triu_indices(len(pilots), 1), strict=True):
        ratio = pilots[i] * pilots[j].conj()
        peak = np.abs(np.fft.fft2(ratio, 4 * np.array(ratio.shape), (0, 1))).max()
        count = np.count_nonzero(ratio)
        limit = min((np.log(count) + _PEAK_MARGIN) / count, _MAX_AMBIGUITY)
        scrambled[i, j] = scrambled[j, i] = peak**2 < limit * np.abs(ratio).sum() ** 2
    return scrambled


def _tilings(pilots: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ever larger tiles ``[n, size]``, with the Gram matrices of the codes in them."""
    where = np.flatnonzero(pilots[0])
    symbol = where // pilots.shape[2]
    rows = [where[symbol == t] for t in np.unique(symbol)]
    shapes = [
        (height, width)
        for height in range(1, min(len(rows), _MAX_TILE_SYMBOLS) + 1)
        for width in range(1, min(max(map(len, rows)), _MAX_TILE_SUBCARRIERS) + 1)
    ]
    for height, width in sorted(shapes, key=lambda shape: (shape[0] * shape[1], shape[0])):
        if len(tiles := _tiles(rows, height, width)):
            codes = np.moveaxis(pilots.reshape(len(pilots), -1)[:, tiles], 0, 1)
            yield tiles, codes.conj() @ codes.swapaxes(1, 2)


def _tiles(rows: list[np.ndarray], height: int, width: int) -> np.ndarray:
    """Cut the `rows` of elements, one for each symbol, into tiles. Any remainder is dropped."""
    tiles = [np.zeros((0, height * width), int)]
    for first in range(0, len(rows) - height + 1, height):
        band = rows[first : first + height]
        count = min(map(len, band)) // width
        tiles.append(np.hstack([row[: count * width].reshape(count, width) for row in band]))
    return np.concatenate(tiles)
