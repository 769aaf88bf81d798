"""How the cost grows, and what a start costs: ``python -m benchmarks.scaling DATA``.

Every ratio compares the best of several interleaved runs. Run nothing else meanwhile. Linux only,
because peak memory is read from /proc.
"""

import collections
import functools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import imageio.v3 as iio
import numpy as np
from threadpoolctl import threadpool_limits

import napari_nlpca as nl
from napari_nlpca import _patches as patches

from .classic import METHODS, add_noise, header, load, parser, row
from .simulated_stacks import firing_cells

SIGMA = 25
denoise = functools.partial(nl.denoise, noise=SIGMA)

NEW_PROCESS = """
import sys, time, numpy as np, napari_nlpca as nl
noisy = np.random.default_rng(0).normal(size=(int(sys.argv[2]),) * 2)
noisy += 3 * np.sin(np.arange(len(noisy)) / 5)
for _ in range(int(sys.argv[3])):
    start = time.perf_counter()
    nl.denoise(noisy, sys.argv[1], noise=1)
    print(time.perf_counter() - start)
print(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
"""


def seconds(*jobs: Callable[[], object], rounds: int = 5) -> np.ndarray:
    times = np.zeros((rounds, len(jobs)))
    for turn, job in np.ndindex(times.shape):
        start = time.perf_counter()
        jobs[job]()
        times[turn, job] = time.perf_counter() - start
    return times.min(axis=0)


def python(*arguments: object, **variables: str) -> list[str]:
    command = [sys.executable, *map(str, arguments)]
    environment = os.environ | variables
    return subprocess.check_output(command, env=environment, text=True).split()


def each_method(clean: np.ndarray) -> None:
    header(
        "`balanced`",
        "Two workers against one (1.8)",
        "Time a pixel, 2048 against 1024 (1.15)",
        "MB for 2048 (1000)",
    )
    one, four, sixteen = (add_noise(np.tile(clean, (n, n)), SIGMA, 0) for n in (1, 2, 4))
    for name, title in METHODS.items():
        run = functools.partial(denoise, method=name)
        alone, pair = seconds(*(functools.partial(run, one, workers=n) for n in (1, 2)))
        small, large = seconds(*(functools.partial(run, big) for big in (four, sixteen)), rounds=2)
        memory = int(python("-c", NEW_PROCESS, name, 2048, 1)[-1]) // 1024
        row(title, alone / pair, large / small / 4, memory)


def operations(name: str, arguments: tuple, result: object) -> float:
    """A kernel's useful floating-point operations, from the sizes of its products."""
    if name == "split":
        points, labels, parts, iterations, sample = arguments
        sizes = np.bincount(labels)
        visits = sizes + (iterations - 1) * np.minimum(sizes, parts * sample)
        return 2 * points.shape[1] * float(visits @ parts)
    groups = arguments[1]
    m = groups.pixels
    if name == "decompose":  # The covariances, their reduction, and the vectors' way back.
        count = len(groups.corners) * m * (m + 1) + len(groups.sizes) * 4 / 3 * m**3
        return count + 2 * m**2 * len(result.variances)
    return 2 * m * float(groups.sizes @ arguments[2].ranks)


def kernels(clean: np.ndarray) -> None:
    """On one thread, against a large product on one thread."""
    titles = {
        "decompose": "Covariances and eigenvectors",
        "split": "K-means",
        "project": "Projection",
        "aggregate": "Rebuilding and adding patches",
    }
    spent, counts = collections.Counter(), collections.Counter()

    def counting(name, kernel, *arguments, **options):
        start = time.perf_counter()
        result = kernel(*arguments, **options)
        spent[name] += time.perf_counter() - start
        counts[name] += operations(name, arguments, result)
        return result

    noisy, square = add_noise(clean, SIGMA, 0), np.ones((1024, 1024), np.float32)
    with threadpool_limits(1):
        peak = 2 * 1024**3 / seconds(lambda: square @ square)[0]
    wrapped = {name: functools.partial(counting, name, getattr(patches, name)) for name in titles}
    with mock.patch.multiple(patches, **wrapped):
        whole = seconds(lambda: [denoise(noisy, workers=1) for _ in range(5)], rounds=1)[0]
    header("Kernel", "Share of the time", f"Share of a matrix product's {peak / 1e9:.0f} GFLOP/s")
    for name, title in titles.items():
        row(title, f"{spent[name] / whole:.0%}", f"{counts[name] / spent[name] / peak:.0%}")


def movies() -> None:
    rng = np.random.default_rng(0)
    long = rng.poisson(firing_cells(rng, 3000)[0]).astype(np.uint16)
    wide = rng.poisson(np.tile(firing_cells(rng, 300, 256)[0], (1, 2, 2))).astype(np.uint16)
    run = functools.partial(nl.denoise, joint="T")
    alone, pair = seconds(*(functools.partial(run, wide, workers=n) for n in (1, 2)), rounds=2)
    few, many = seconds(lambda: run(long[:300]), lambda: run(long), rounds=2)
    header('`joint="T"`', "Measured", "Target")
    row("Two workers against one, 300x512x512", alone / pair, "1.8")
    row("Time, 3000 frames of 128x128 against 300", many / few, "11")


def default_method(data: Path, clean: np.ndarray) -> None:
    header("ACVA, `balanced`", "Measured", "Target")
    noisy = add_noise(clean, SIGMA, 0)
    crops = np.resize(clean.reshape(8, 64, 8, 64).swapaxes(1, 2), (1000, 64, 64))
    stack = add_noise(crops, SIGMA, 0)
    whole, many = seconds(lambda: denoise(noisy), lambda: denoise(stack), rounds=3)
    ratio = many / stack.size / (whole / noisy.size)
    row("Time a pixel, 1000 frames of 64x64 against 512x512", ratio, "1.5")
    for scene in ("Confocal_FISH", "TwoPhoton_MICE", "WideField_BPAE_R"):
        frame = iio.imread(data / "microscopy/FMD/noisy" / f"{scene}_1.png")
        model = nl.estimate_noise(frame)
        blind, given, white = seconds(
            *(functools.partial(nl.denoise, frame, noise=noise) for noise in (None, model)),
            lambda: denoise(noisy),
        )
        row(f"{scene}, blind against its model given", blind / given, "2")
        row(f"{scene}, blind against white noise given", blind / white, "2")

    with tempfile.TemporaryDirectory() as cache:
        for title, target in (("empty", "30"), ("filled", "3")):
            first, warm, _ = python("-c", NEW_PROCESS, "acva", 512, 2, NUMBA_CACHE_DIR=cache)
            row(
                f"Extra seconds for the first call, cache {title}",
                float(first) - float(warm),
                target,
            )
    for title, *arguments in (
        ("import napari_nlpca", "-c", "import napari_nlpca"),
        ("nlpca --help", "-m", "napari_nlpca", "--help"),
    ):
        row(f"Seconds for `{title}`", seconds(functools.partial(python, *arguments))[0], "1")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The image is clipped")
    folder = parser(__doc__).parse_args().data
    (boat,) = load(folder, "Set12", "boat")
    default_method(folder, boat)
    kernels(boat)
    movies()
    each_method(boat)
