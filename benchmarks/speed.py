"""Quality against time, beside the peers: ``python -m benchmarks.speed DATA [--plot PNG]``.

Everyone denoises each Set12 image in turn, at sigma 25, given, on all cores. Quality is the mean
PSNR of the twelve. Time is the median of the five that are 512x512. Run nothing else meanwhile.
"""

import functools
import time
from collections.abc import Callable
from pathlib import Path

import bm3d
import cv2
import imageio.v3 as iio
import numpy as np
from matplotlib.figure import Figure
from skimage.restoration import denoise_nl_means

import napari_nlpca as nl

from .classic import METHODS, PRESETS, add_noise, header, load, parser, psnr, row

SIGMA = 25
TARGETS = {
    ("ACVA", "fast"): "40 to 100 times; 29.75",
    ("ACVA", "balanced"): "50 times; 30.05",
    ("AC-PT", "balanced"): "10 times",
    ("LPG-PCA", "balanced"): "4 times",
    ("LRA-SVD", "balanced"): "3 times",
    ("BAS", "balanced"): "1 time; 30.15",
    ("BAS", "best"): "1/12; 30.30",
}

Name = tuple[str, str]


def opencv(noisy: np.ndarray) -> np.ndarray:
    """OpenCV's squared-distance version takes 8 bits only, so its input is clipped."""
    return cv2.fastNlMeansDenoising(noisy.round().clip(0, 255).astype(np.uint8), h=0.9 * SIGMA)


def contenders() -> dict[Name, Callable[[np.ndarray], np.ndarray]]:
    means = {"patch_size": 7, "patch_distance": 11, "h": 0.6 * SIGMA, "sigma": SIGMA}
    return {
        ("bm3d", ""): functools.partial(bm3d.bm3d, sigma_psd=SIGMA),
        ("scikit-image NLM", ""): functools.partial(denoise_nl_means, **means),
        ("OpenCV NLM", ""): opencv,
    } | {
        (title, preset): functools.partial(nl.denoise, method=name, noise=SIGMA, preset=preset)
        for name, title in METHODS.items()
        for preset in PRESETS
    }


def race(images: list[np.ndarray]) -> dict[Name, tuple[float, float]]:
    """Each contender's seconds and PSNR."""
    field = contenders()
    seconds, scores = ({name: [] for name in field} for _ in range(2))
    for denoise in field.values():
        denoise(add_noise(images[0][:64, :64], SIGMA, 0))
    for seed, clean in enumerate(images):
        noisy = add_noise(clean, SIGMA, seed)
        for name, denoise in field.items():
            start = time.perf_counter()
            result = denoise(noisy)
            if clean.shape == (512, 512):
                seconds[name].append(time.perf_counter() - start)
            scores[name].append(psnr(clean, result))
    return {name: (np.median(seconds[name]), np.mean(scores[name])) for name in field}


def blind(data: Path) -> float:
    """The median seconds for a real fluorescence frame of 512x512, its noise estimate included."""
    seconds = []
    for path in sorted((data / "microscopy/FMD/noisy").glob("*_1.png")):
        frame, start = iio.imread(path), time.perf_counter()
        nl.denoise(frame)
        seconds.append(time.perf_counter() - start)
    return np.median(seconds)


def plot(results: dict[Name, tuple[float, float]], path: Path) -> None:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for title in dict.fromkeys(title for title, _ in results):
        points = np.array([point for name, point in results.items() if name[0] == title])
        if title in METHODS.values():
            axes.plot(*points.T, "o-", label=title)
        else:
            axes.plot(*points.T, "ks")
            axes.annotate(title, points[0], xytext=(6, -3), textcoords="offset points")
    axes.set(xscale="log", xlabel="Seconds for 512 x 512", ylabel="PSNR, Set12 at sigma 25 (dB)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.legend(title="fast, balanced, best", loc="lower right")
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--plot", type=Path, help="where to draw quality against time")
    arguments = options.parse_args()
    results = race(load(arguments.data, "Set12"))
    header("Denoiser", "Preset", "Seconds", "Times faster than `bm3d`", "PSNR", "Target")
    for name, (seconds, score) in results.items():
        row(
            *name,
            f"{seconds:.3g}",
            f"{results['bm3d', ''][0] / seconds:.3g}",
            score,
            TARGETS.get(name, ""),
        )
    seconds = blind(arguments.data)
    times = f"{results['bm3d', ''][0] / seconds:.3g}"
    row("ACVA, blind on FMD", "balanced", f"{seconds:.3g}", times, "", "30 times")
    if arguments.plot:
        plot(results, arguments.plot)
