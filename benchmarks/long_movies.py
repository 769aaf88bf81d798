"""The command on long movies with `--joint T`: its memory, and its time against a run in memory.

    python -m benchmarks.long_movies [--preset fast] [--only memory|time]

The movie is scikit-image's cameraman at 512 x 512 with simulated photon noise, which is estimated.
The command's figures are of its whole process, start-up, verdict and measured gain included. The
run in memory is one warm call of `denoise`. Needs Linux or macOS, and 10 GB of disk.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from skimage import data

import napari_nlpca as nl
from benchmarks.batches import denoise, row


def write_movie(path: Path, frames: int) -> Path:
    random, photons = np.random.default_rng(0), data.camera() / 8 + 1
    noisy = ((4 * random.poisson(photons) + 100).astype("u2") for _ in range(frames))
    shape = (frames, *photons.shape)
    tifffile.imwrite(path, noisy, shape=shape, dtype="u2", ome=True, metadata={"axes": "TYX"})
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--preset", default="balanced")
    parser.add_argument("--only", choices=["memory", "time"])
    arguments = parser.parse_args()
    options = {"joint": "T", "preset": arguments.preset, "workers": 2}
    flags = [word for name, value in options.items() for word in (f"--{name}", str(value))]
    print("| What | Measured | Target |\n| --- | --- | --- |")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        nl.denoise(tifffile.imread(write_movie(folder / "warm.tif", 30)), **options)

        if arguments.only != "time":
            short, long = (
                denoise(write_movie(folder / f"{n}.tif", n), folder / f"out{n}.ome.tif", *flags)
                for n in (300, 3000)
            )
            peaks = f"({long.megabytes:.0f} MB, {short.megabytes:.0f} MB)"
            ratio = f"{long.megabytes / short.megabytes:.2f} times {peaks}"
            row("Peak memory, 3000 frames against 300", ratio, "at most 1.2 times; under 2 GB")

        if arguments.only != "memory":
            source = write_movie(folder / "1000.tif", 1000)
            movie = tifffile.imread(source)
            start = time.perf_counter(), time.process_time()
            expected = nl.denoise(movie, **options)
            seconds, busy = time.perf_counter() - start[0], time.process_time() - start[1]
            run = denoise(source, folder / "out.ome.tif", *flags)
            assert np.array_equal(tifffile.memmap(folder / "out.ome.tif"), expected)
            for what, files, memory in (("Time", run.seconds, seconds), ("CPU", run.busy, busy)):
                ratio = f"{files / memory:.2f} times ({files:.1f} s, {memory:.1f} s)"
                row(f"{what}, 1000 frames file to file against in memory", ratio, "at most 1.25")


if __name__ == "__main__":
    main()
