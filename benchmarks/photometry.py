"""What denoising does to spots: ``python -m benchmarks.photometry``.

All data is simulated, and our methods run blind with the default preset. Spots are Gaussian, 2 to 3
pixels wide at half height and 24 pixels apart, on a flat background. Flux and centroid are taken
in an aperture of radius 1.5 widths around the true place, and the medians are reported.
"""

import argparse
import functools
from collections.abc import Callable

import bm3d
import numpy as np

import napari_nlpca as nl

from .classic import METHODS, header, row

CELL, COUNT, BACKGROUND, SIGMA = 24, 14, 100.0, 10.0


def spot_errors(denoise: Callable[[np.ndarray], np.ndarray], peak: float) -> list[str]:
    """The change of flux and the error of position, for spots `peak` times the noise."""
    rng = np.random.default_rng(0)
    widths = rng.uniform(2, 3, (COUNT, 1, COUNT, 1))
    down, across = CELL / 2 + rng.uniform(-4, 4, (2, *widths.shape))
    y, x = np.arange(CELL)[:, None, None] - down, np.arange(CELL) - across
    spots = peak * SIGMA * np.exp(-4 * np.log(2) * (y**2 + x**2) / widths**2)
    noisy = rng.normal(BACKGROUND + spots, SIGMA).reshape(CELL * COUNT, -1)
    found = denoise(noisy).reshape(spots.shape) - BACKGROUND
    aperture = np.hypot(y, x) < 1.5 * widths
    flux, *moments = ((found * aperture * weight).sum(axis=(1, 3)) for weight in (1, y, x))
    change = np.median(flux / (spots * aperture).sum(axis=(1, 3))) - 1
    return [f"{change:+.1%}", f"{np.median(np.hypot(*moments) / np.abs(flux)):.2f}"]


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("data", nargs="?", help="not needed; accepted like the other benchmarks")
    options.parse_args()
    ours = {title: functools.partial(nl.denoise, method=name) for name, title in METHODS.items()}
    everyone = {"Not denoised": np.asarray} | ours | {"`bm3d`": lambda y: bm3d.bm3d(y, SIGMA)}

    peaks = (10, 5, 3)
    titles = [f"{what}, peak {peak} sigma" for peak in peaks for what in ("Flux", "Shift in px")]
    header("Spots", *titles, "Target at 10 sigma")
    for title, denoise in everyone.items():
        cells = [cell for peak in peaks for cell in spot_errors(denoise, peak)]
        row(title, *cells, "within 5% and 0.2 px" if title == nl.Acva.title else "")


if __name__ == "__main__":
    main()
