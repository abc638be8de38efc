"""Named axes, chunks and loops."""

from typing import NamedTuple

import numpy as np
import pytest
from frameworks import compiled, gradients
from hypothesis import given
from hypothesis import strategies as st

from sionna_gpr.numerics import in_chunks, iterate, rearrange, where_needed, xp


class Pair(NamedTuple):
    first: object
    second: object


@given(st.permutations("abcd"), st.integers(0, 4), st.integers(1, 2))
def test_rearrange_splits_moves_and_joins_as_numpy_does(order, joined, size_of_a):
    x = np.arange(size_of_a * 60.0).reshape(size_of_a, 3, 4, 5)
    moved = np.einsum(f"abcd->{''.join(order)}", x)
    pattern = f"a (b c) d -> ({' '.join(order[:joined])}) {' '.join(order[joined:])}"
    found = rearrange(xp.asarray(x.reshape(size_of_a, 12, 5)), pattern, c=4)
    np.testing.assert_array_equal(found, moved.reshape(-1, *moved.shape[joined:]), strict=True)


def test_rearrange_takes_nests_and_a_batch_size_that_a_graph_does_not_know():
    def by_link(x):
        found = rearrange(Pair(x, None), "(link block) ... -> block link (...)", block=3)
        assert found.second is None
        return found.first

    graph = compiled(by_link, shapes=[([None, 2, 5], xp.float64)])
    for links in (1, 4):
        x = np.arange(links * 30.0).reshape(-1, 2, 5)
        np.testing.assert_array_equal(graph(x), x.reshape(links, 3, 10).swapaxes(0, 1))


@pytest.mark.parametrize("entries", [1, 2**18, None], ids=["whole", "in parts", "one by one"])
def test_chunks_change_neither_results_nor_gradients(entries, rng):
    x, shared, sizes = rng.normal(size=(10, 3)), rng.normal(size=(1, 3)), set()

    def function(inputs):
        (rows, nothing), row = inputs
        assert nothing is None
        sizes.add(rows.shape[0])
        return Pair(rows * row, xp.sum(rows, axis=1))

    def chunked(x):
        return in_chunks(function, (Pair(x, None), xp.asarray(shared)), entries)

    found = chunked(xp.asarray(x))
    np.testing.assert_allclose(found.first, x * shared)
    np.testing.assert_allclose(found.second, x.sum(axis=1))
    assert all(n is None or n <= {1: 10, 2**18: 6, None: 1}[entries] for n in sizes)
    (slope,) = gradients(lambda x: chunked(x).first, xp.asarray(x))
    np.testing.assert_allclose(slope, np.tile(shared, [10, 1]))


@given(st.lists(st.booleans(), min_size=2, max_size=12))
def test_only_the_needed_elements_are_worked_on(needed):
    x, seen = np.arange(1.0, len(needed) + 1), []

    def doubled(part):
        seen.extend(xp.to_numpy(part))
        return 2 * part

    found = where_needed(xp.asarray(needed), doubled, xp.asarray(x), otherwise=xp.asarray(-x))
    np.testing.assert_array_equal(found, np.where(needed, 2 * x, -x))
    assert seen == x[needed].tolist()


def test_a_loop_counts_from_its_start_and_ends_when_told():
    def total(steps, **condition):
        return int(iterate(lambda x, k: x + k, xp.asarray(0, xp.int32), steps, **condition))

    assert total(range(3, 7)) == 3 + 4 + 5 + 6
    assert total(range(3, 7), while_=lambda x, _: x < 5) == 3 + 4
    assert total(range(3, 3)) == 0
