"""The command line on long stacks, on two workers, and on files that it must refuse.

    python -m benchmarks.batches DATA

Every figure is of a whole `nlpca denoise` process, start-up included. The stacks are Set12's
512 x 512 images with simulated photon noise, which the command estimates. Needs Linux or macOS,
and the extra `cluster`.
"""

from __future__ import annotations

import argparse
import dataclasses
import itertools
import os
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import imageio.v3 as iio
import mrcfile
import numpy as np
import tifffile
from distributed import LocalCluster


@dataclasses.dataclass(frozen=True)
class Run:
    seconds: float
    #: Seconds of CPU time.
    busy: float
    megabytes: float
    status: int
    message: str


# A child's peak memory counts its parent's at the fork, so a small process stands between.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss, status)
"""


def denoise(source: Path, output: Path, *flags: str, must_work: bool = True) -> Run:
    """Time the command, and take its peak resident memory."""
    command = [sys.executable, "-m", "napari_nlpca", "denoise", source, "-o", output, *flags]
    done = subprocess.run(
        [sys.executable, "-c", LAUNCHER, *command], capture_output=True, text=True, check=True
    )
    seconds, busy, peak, status = done.stdout.split()
    if must_work and int(status):
        raise RuntimeError(done.stderr)
    unit = 1 if sys.platform == "darwin" else 1024
    return Run(float(seconds), float(busy), int(peak) * unit / 1e6, int(status), done.stderr)


def write_stack(path: Path, data: Path, frames: int) -> Path:
    images = map(iio.imread, sorted((data / "classic" / "Set12").glob("*.png")))
    scenes = itertools.cycle(image for image in images if image.shape == (512, 512))
    random = np.random.default_rng(0)
    noisy = ((4 * random.poisson(next(scenes) / 2) + 100).astype("u2") for _ in range(frames))
    shape = (frames, 512, 512)
    tifffile.imwrite(path, noisy, shape=shape, dtype="u2", ome=True, metadata={"axes": "TYX"})
    return path


def write_bad_files(folder: Path, data: Path) -> dict[str, Path]:
    hyperstack, angiogram = folder / "cut.tif", folder / "cut.dcm"
    tifffile.imwrite(hyperstack, np.ones((50, 2, 512, 512), "u2"), imagej=True)
    angiogram.write_bytes((data / "xray" / "angio_XA_96frames_jpeg.dcm").read_bytes())
    for path in (hyperstack, angiogram):
        os.truncate(path, path.stat().st_size // 2)

    wide, long, volume = folder / "wide.tif", folder / "long.ome.tif", folder / "volume.mrc"
    tifffile.imwrite(wide, np.ones((64, 64), "u2"), compression="zlib", metadata=None)
    with tifffile.TiffFile(wide, mode="r+b") as tiff:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages.first.tags[tag].overwrite(2_000_000)
    tifffile.imwrite(long, np.ones((5, 512, 512), "u2"), metadata={"axes": "TYX"})
    tifffile.tiffcomment(long, tifffile.tiffcomment(long).replace('SizeT="5"', 'SizeT="4000000"'))
    mrcfile.write(volume, np.ones((8, 8, 8), "f4"))
    volume.write_bytes(struct.pack("<3i", *[10_000] * 3) + volume.read_bytes()[12:])
    return {
        "an ImageJ hyperstack cut in half": hyperstack,
        "a JPEG DICOM file cut in half": angiogram,
        "a TIFF page that claims 8 TB": wide,
        "OME-XML that claims 2 TB": long,
        "an MRC header that claims 4 TB": volume,
    }


def on_cluster(workers: int, warm_up: Path, source: Path, output: Path) -> Run:
    with LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=output.parent,
    ) as cluster:
        flags = "--scheduler", cluster.scheduler_address
        denoise(warm_up, output.with_stem(f"warm{workers}"), *flags)
        return denoise(source, output, *flags)


def row(what: str, figure: str, target: str) -> None:
    print(f"| {what} | {figure} | {target} |", flush=True)


def speed_up(one: Run, two: Run) -> str:
    return f"{one.seconds / two.seconds:.2f} times ({one.seconds:.1f} s, {two.seconds:.1f} s)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--frames", type=int, default=4, help="of the short stack")
    arguments = parser.parse_args()
    data, frames = arguments.data, arguments.frames
    print("| What | Measured | Target |\n| --- | --- | --- |")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        short = write_stack(folder / "short.ome.tif", data, frames)
        long = write_stack(folder / "tenfold.ome.tif", data, 10 * frames)
        warm_up = write_stack(folder / "warm.ome.tif", data, 4)
        denoise(warm_up, folder / "compiled.tif")

        brief = denoise(short, folder / "brief.tif", "--workers", "2")
        two = denoise(long, folder / "two.tif", "--workers", "2")
        against = f"{10 * frames} frames against {frames}"
        row(f"Time, {against}", speed_up(two, brief), "at most 11 times")
        ratio = f"{two.megabytes / brief.megabytes:.2f} times"
        peaks = f"({two.megabytes:.0f} MB, {brief.megabytes:.0f} MB)"
        row(f"Peak memory, {against}", f"{ratio} {peaks}", "at most 1.2 times; under 1 GB")

        one = denoise(long, folder / "one.tif", "--workers", "1")
        row("Two threads against one", speed_up(one, two), "at least 1.7 times")
        runs = [on_cluster(n, warm_up, long, folder / f"cluster{n}.tif") for n in (1, 2)]
        row("Two cluster processes against one", speed_up(*runs), "at least 1.7 times")
        results = {
            (folder / f"{n}.tif").read_bytes() for n in ("one", "two", "cluster1", "cluster2")
        }
        row("Distinct files from those four runs", str(len(results)), "1")

        for what, path in write_bad_files(folder, data).items():
            run = denoise(path, folder / "refused.tif", must_work=False)
            named = run.status == 1 and f"{path.name}: " in run.message
            figure = f"{run.seconds:.1f} s, {run.megabytes:.0f} MB" if named else "NOT REFUSED"
            row(f"Refusing {what}", figure, "5 s, 500 MB")


if __name__ == "__main__":
    main()
