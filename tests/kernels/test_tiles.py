"""Vectors that are worked out tile by tile, against the same arithmetic on whole arrays."""

import tracemalloc

import numpy as np

from fastew._kernels.methods import forcing
from fastew._kernels.tiles import TILE, Tiled, anywhere, compact, dot, held_whole, tiled

X, Y = np.random.default_rng(0).normal(size=(2, 3 * TILE + 5))


def formula(x, y):
    shared = np.clip(x * y, -1.0, 1.0)
    return np.where(shared > 0, shared / y, 2 - shared) * ~(x < -2)


def test_tiles_give_the_bits_of_whole_arrays():
    expected = formula(X, Y)
    with forcing(vectors="tiles"):
        found = formula(tiled(X), Y)
        assert isinstance(found, Tiled)
        assert np.asarray(found).tobytes() == expected.tobytes()
        assert np.array_equal(held_whole(found > 0, 3.0)[0], expected > 0)
        assert dot(found, Y) == dot(expected, Y)
        assert anywhere(found > 2.9) and not anywhere(found > 1e9)
    assert np.isclose(dot(expected, Y), expected @ Y, 1e-12)


def test_a_long_vector_is_never_held_whole():
    x, ones = np.ones(4_000_000), np.broadcast_to(1.0, 4_000_000)
    tracemalloc.start()
    found = dot(formula(tiled(x), x) * compact(ones), x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == len(x)
    assert peak < x.nbytes / 4
