import os
import subprocess
import sys

import numpy as np

from napari_nlpca._parallel.progress import compiling
from napari_nlpca._patches.compiler import kernel
from napari_nlpca._patches.lanes import zeros


def test_a_kernel_with_nowhere_to_be_cached_still_runs():
    namespace = {}
    exec("def double(x): return 2 * x", namespace)  # No source file, so no folder for a cache.
    assert kernel(namespace["double"])(4) == 8
    assert not compiling.is_set()


def test_zeros_start_on_a_cache_line():
    arrays = [zeros(size) for size in range(1, 40)]
    assert {array.ctypes.data % 64 for array in arrays} == {0}
    assert not np.concatenate(arrays).any()


def test_vector_loads_are_bounds_checked_on_request():
    script = """
import numba, numpy as np
from napari_nlpca._patches.lanes import load, total
sixteen = numba.njit(lambda array, start: total(load(array, (start,))))
print(sixteen(np.ones(20, np.float32), 4))
sixteen(np.ones(20, np.float32), 5)
"""
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert done.stdout.strip() == b"16.0"
    assert b"IndexError" in done.stderr
