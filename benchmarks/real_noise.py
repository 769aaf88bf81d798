"""Blind denoising of real and simulated detector noise, beside the best Gaussian blur.

Run as ``python -m benchmarks.real_noise DATA [PART ...]``. The parts are fmd, oct and ct, which are
the default; peers, which adds `bm3d`, and methods, which runs every method on the FMD frames.
"""

import argparse
import time
import warnings
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from scipy import ndimage, optimize

import napari_nlpca as nl
from benchmarks import simulated_ct
from napari_nlpca._methods import METHODS


def psnr(clean, image, peak=255):
    return nl.metrics.psnr(clean, image, data_range=peak)


def best_blur(clean, noisy, peak=255):
    """The PSNR of a Gaussian blur whose width is chosen with the ground truth."""
    return -optimize.minimize_scalar(
        lambda width: -psnr(clean, ndimage.gaussian_filter(noisy, width), peak),
        bounds=(0.3, 6),
        options={"xatol": 0.02},
    ).fun


def read(path):
    return iio.imread(path).astype(float)


def table(title, *columns):
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{' --- |' * len(columns)}")


def row(*cells):
    print("|", " | ".join(c if isinstance(c, str) else f"{c:.2f}" for c in cells), "|", flush=True)


def fmd_frames(data, frames):
    for path in sorted((data / "microscopy/FMD/gt").glob("*.png")):
        noisy = sorted((data / "microscopy/FMD/noisy").glob(f"{path.stem}_*.png"))[:frames]
        yield path.stem, read(path), [read(each) for each in noisy]


def fmd(data, options):
    table("FMD: PSNR in dB", "Scene", "Noisy", "Best blur", "Ours", "Least gain", "Target")
    scores = {}
    for scene, clean, frames in fmd_frames(data, options.frames):
        scores[scene] = np.array(
            [
                (psnr(clean, f), best_blur(clean, f), psnr(clean, nl.denoise(f, **options.run)))
                for f in frames
            ]
        )
        noisy, _, ours = scores[scene].T
        gain = "" if scene.startswith("WideField") else "; gain 3"
        row(scene, *scores[scene].mean(axis=0), min(ours - noisy), f"blur - 0.3{gain}")
    for start in ("Confocal", "TwoPhoton", "WideField"):
        rows = np.concatenate([rows for scene, rows in scores.items() if scene.startswith(start)])
        row(f"**{start}**", *rows.mean(axis=0), "", "blur")
    row("**All**", *np.concatenate(list(scores.values())).mean(axis=0), "", "34.6, then 35.15")


def methods(data, options):
    table("FMD, every method: mean PSNR in dB", "Method", "Ours", "Target: best blur", "Seconds")
    pairs = [(clean, f) for _, clean, frames in fmd_frames(data, options.frames) for f in frames]
    blur = np.mean([best_blur(*pair) for pair in pairs])
    for name in METHODS:
        start = time.perf_counter()
        scores = [psnr(clean, nl.denoise(f, name, **options.run)) for clean, f in pairs]
        row(name, np.mean(scores), blur, time.perf_counter() - start)


def duke(data, options):
    table("Duke OCT: PSNR in dB", "Scan", "Noisy", "Best blur", "Ours", "Mean moved by", "Target")
    rows = []
    for path in sorted((data / "oct/duke/gt").glob("*.tif")):
        clean, noisy = read(path), read(data / "oct/duke/noisy" / path.name)
        result = nl.denoise(noisy, **options.run)
        moved = abs(result.mean(dtype=float) - noisy.mean())
        rows.append((psnr(clean, noisy), best_blur(clean, noisy), psnr(clean, result), moved))
        row(path.stem, *rows[-1], "")
    row("**All**", *np.mean(rows, axis=0), "28.8")


def ct(data, options):
    columns = "Noise, HU", "Noisy", "Best blur", "Ours", "Target", "Worst 32x32 mean, HU", "Target"
    table("Simulated low-dose CT: PSNR in dB", *columns)
    clean, slices = simulated_ct.scan(read(data / "classic/textures/1.1.05_woolen_cloth.tiff"))
    peak = np.ptp(clean)
    for sigma, noisy in slices.items():
        result = nl.denoise(noisy, **options.run)
        means = (result - noisy).reshape(16, 32, 16, 32).mean(axis=(1, 3))
        blur = best_blur(clean, noisy, peak)
        scores = psnr(clean, noisy, peak), blur, psnr(clean, result, peak), blur + 1
        row(str(sigma), *scores, np.abs(means).max(), "2")


def peers(data, options):
    """`bm3d` is given the true standard deviation of the noise, which a user would not have."""
    import bm3d

    table("Central 256x256 of real frames: mean PSNR in dB", "Set", "Best blur", "bm3d", "Ours")
    sets = {}
    for scene, clean, frames in fmd_frames(data, 1):
        sets.setdefault(f"FMD {scene.split('_')[0]}", []).append((clean, frames[0]))
    for path in sorted((data / "oct/duke/gt").glob("*.tif"))[::2]:
        pair = read(path), read(data / "oct/duke/noisy" / path.name)
        sets.setdefault("Duke OCT", []).append(pair)
    for name, pairs in sets.items():
        scores = []
        for pair in pairs:
            centre = tuple(slice(side // 2 - 128, side // 2 + 128) for side in pair[0].shape)
            clean, noisy = (each[centre] for each in pair)
            results = bm3d.bm3d(noisy, np.std(noisy - clean)), nl.denoise(noisy, **options.run)
            scores.append([best_blur(clean, noisy), *(psnr(clean, each) for each in results)])
        row(name, *np.mean(scores, axis=0))


PARTS = {"peers": peers, "fmd": fmd, "oct": duke, "ct": ct, "methods": methods}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(PARTS))
    parser.add_argument("--frames", type=int, default=4, help="noisy frames of each FMD scene")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is called {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    options.run = {"workers": options.workers}
    warnings.filterwarnings("ignore", ".*clipped")
    for part in options.parts or ("fmd", "oct", "ct"):
        PARTS[part](options.data, options)


if __name__ == "__main__":
    main()
