"""Blind denoising of noise that changes with place and frame, beside the best Gaussian blur.

Run as ``python -m benchmarks.uneven DATA [PART ...]``. The parts are simulated, pairs and empty.
"""

import argparse
import warnings
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pydicom
from scipy import ndimage

import napari_nlpca as nl
from benchmarks.real_noise import best_blur, psnr, row, table

SIDE = 256
RADIUS = np.hypot(*np.indices((SIDE, SIDE)) / SIDE * 2 - 1)


def vignetted(scene, rng):
    light = 1 / (1 + RADIUS**2) ** 2
    return rng.poisson(30 * scene * light) / light, 30 * scene


def glow_subtracted(scene, rng):
    glow = 300 * np.exp(-3 * RADIUS**2)
    return rng.poisson(50 * scene + glow) - glow, 50 * scene


def stitched(scene, rng):
    exposure = np.kron(rng.permutation([1, 2, 4, 8]).reshape(2, 2), np.ones((SIDE // 2,) * 2))
    return rng.poisson(5 * scene * exposure) / exposure, 5 * scene


def rotated(scene, rng):
    angle = rng.uniform(1, 30)
    pair = rng.poisson(15 * scene) / 15, scene
    return [ndimage.rotate(each, angle, reshape=False, order=1, mode="mirror") for each in pair]


def deskewed(scene, rng):
    matrix = [[1, 0], [rng.uniform(0.1, 0.9), 1]]
    pair = rng.poisson(15 * scene) / 15, scene
    return [ndimage.affine_transform(each, matrix, order=1, mode="mirror") for each in pair]


def registered(scene, rng):
    shifts = rng.uniform(0, 1, (4, 2))
    pairs = [
        [
            ndimage.shift(each, by, order=1, mode="mirror")
            for each in (rng.poisson(15 * scene) / 15, scene)
        ]
        for by in shifts
    ]
    return np.swapaxes(pairs, 0, 1)


def bleach_corrected(scene, rng):
    light = 40 * 0.5 ** np.arange(4.0)[:, None, None]
    return rng.poisson(light * scene) / light, np.array([scene] * 4)


def relative_change(scene, rng):
    signal = 0.5 * np.roll(scene, SIDE // 2, axis=0)
    return rng.poisson(40 * scene * (1 + signal)) / (40 * scene) - 1, signal


KINDS = {
    "Flat-fielded": vignetted,
    "Background subtracted": glow_subtracted,
    "Stitched from unequal exposures": stitched,
    "Rotated": rotated,
    "Deskewed": deskewed,
    "Registered movie": registered,
    "Bleaching corrected": bleach_corrected,
    "dF/F": relative_change,
}


def lead(noisy, clean, **options):
    """Our PSNR less the best blur's."""
    peak, result = np.ptp(clean), nl.denoise(noisy, **options)
    noisy, clean, result = (
        np.reshape(each, (-1, *each.shape[-2:])) for each in (noisy, clean, result)
    )
    return np.mean(
        [
            psnr(truth, ours, peak) - best_blur(truth, frame.astype(float), peak)
            for frame, truth, ours in zip(noisy, clean, result, strict=True)
        ]
    )


def simulated(data):
    table("Simulated on eight fluorescence scenes: dB over the best blur", "Kind", "Mean", "Worst")
    scenes = []
    for path in sorted((data / "microscopy/FMD/gt").glob("*.png")):
        image = ndimage.gaussian_filter(iio.imread(path).astype(float), 0.8)[128:-128, 128:-128]
        scenes.append(0.1 + (image - image.min()) / np.ptp(image))
    for name, kind in KINDS.items():
        leads = [lead(*kind(scene, np.random.default_rng(n))) for n, scene in enumerate(scenes)]
        row(name, np.mean(leads), min(leads))


def _read(path):
    image = pydicom.dcmread(path).pixel_array if path.suffix == ".dcm" else iio.imread(path)
    image = image[..., :3].max(axis=2) if image.ndim == 3 else image
    top, left = (max(side - 768, 0) // 2 for side in image.shape)
    return image[top : top + 768, left : left + 768].astype(float)


def pairs(data):
    table("Real pairs: dB over the best blur", "Set", "Frames", "Mean", "Worst")
    for folder in sorted((data / "pairs").iterdir()):
        leads = []
        for path in sorted((folder / "noisy").iterdir()):
            noisy, clean = _read(path), _read(folder / "gt" / path.name)
            if path.suffix != ".dcm":  # The reference had a longer exposure.
                coarse = [ndimage.gaussian_filter(each, 2).ravel() for each in (clean, noisy)]
                clean = np.polynomial.Polynomial.fit(*coarse, 1)(clean)
            leads.append(lead(noisy, clean, hot_pixels=folder.name == "neutron"))
        row(folder.name, str(len(leads)), np.mean(leads), min(leads))


def empty(_):
    table(
        "An empty field of 0.1 photon a pixel, 20 draws",
        "Fine pattern left, in sigmas",
        "Median",
        "Worst",
    )
    left = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        pulses = rng.gamma(2 * rng.poisson(0.1, (SIDE, SIDE)) + 1e-9, 50)
        noisy = ndimage.gaussian_filter(pulses, (0.5, 0.7))
        result = nl.denoise(noisy)
        left.append(np.std(result - ndimage.gaussian_filter(result, 2)) / noisy.std())
    row("Pulses blurred by 0.5 x 0.7 pixel", f"{np.median(left):.3f}", f"{max(left):.3f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (simulated, pairs, empty)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.parts:
        parts[name](options.data)
