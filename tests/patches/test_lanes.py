"""The vector type rests on numba's extension interface. These fail first if that changes."""

import numba
import numpy as np

from napari_nlpca._patches import lanes
from napari_nlpca._patches.lanes import load, splat, store

ADVICE = (
    f"_patches/lanes.py does not work with numba {numba.__version__}, and every kernel needs it. "
    "Adapt it to that version's extension interface, or cap numba in pyproject.toml."
)


def every_operation(given, found):
    a, b = load(given, (0, 0)), load(given, (1, 0))
    store(found, (0, 0), (a + b) * 2 - a / b)
    store(found, (1, 0), lanes.where(a < b, lanes.sqrt(lanes.absolute(a)), splat(7)))
    store(found, (2, 0), lanes.maximum(a, b) - lanes.minimum(a, 0))
    store(found, (3, 0), lanes.product_tile(given, 0, given, 0, 0, 4)[3])
    square = np.arange(256, dtype=np.float32).reshape(16, 16)
    lanes.transpose(square, square.copy(), found, 4)
    return lanes.total(a), lanes.bits(a > b), lanes.lowest_bit(lanes.bits(a <= b))


def test_this_numba_compiles_every_operation_to_what_numpy_gives():
    given = np.random.default_rng(0).normal(size=(4, 16)).astype(np.float32)
    found, (a, b) = np.zeros((20, 16), np.float32), given[:2]
    try:  # Never from the cache, which an older numba may have filled.
        total, bits, lowest = numba.njit(every_operation)(given, found)
    except Exception as error:
        raise AssertionError(ADVICE) from error
    expected = [
        (a + b) * 2 - a / b,
        np.where(a < b, np.sqrt(np.abs(a)), 7),
        np.maximum(a, b) - np.minimum(a, 0),
        given[3, :4] @ given,
        *np.arange(256).reshape(16, 16).T,
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-4, err_msg=ADVICE)
    np.testing.assert_allclose(total, a.sum(), rtol=1e-4, err_msg=ADVICE)
    assert (bits, lowest) == ((a > b) @ 2 ** np.arange(16), np.argmax(a <= b)), ADVICE
