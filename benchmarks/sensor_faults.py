"""Fill values, spikes, stripes and ripple: ``python -m benchmarks.sensor_faults DATA``.

Each fault is simulated on four frames of the first three images of Set12, with white noise of
sigma 15. The first frame is denoised blind, with the noise estimated from all four.
"""

import warnings

import numpy as np
from scipy import ndimage

import napari_nlpca as nl

from .classic import header, load, parser, psnr, row

SIGMA, FRAMES, SIDE = 15.0, 4, 256
FILL = 65535


def spikes(rng: np.random.Generator) -> np.ndarray:
    hits = rng.random((FRAMES, SIDE, SIDE)) < 0.001
    return ndimage.maximum_filter(hits, (1, 2, 2)) * rng.uniform(300, 1500, hits.shape)


def ripple(rng: np.random.Generator, phases: tuple[int, ...]) -> np.ndarray:
    y, x = np.mgrid[:SIDE, :SIDE]
    return SIGMA * np.sin(0.9 * x + 0.13 * y + rng.uniform(0, 2 * np.pi, phases))


FAULTS = {
    "None": lambda rng: 0.0,
    "0.5% of the pixels at 65535": lambda rng: 2 * FILL * (rng.random((SIDE, SIDE)) < 0.005),
    "Spikes of 2 x 2 pixels, with `hot_pixels=True`": spikes,
    "Row noise of sigma 10": lambda rng: rng.normal(0, 10, (FRAMES, SIDE, 1)),
    "Ripple of amplitude 15": lambda rng: ripple(rng, (FRAMES, 1, 1)),
    "Row ripple of amplitude 15": lambda rng: ripple(rng, (FRAMES, SIDE, 1)),
}


def scores(clean: np.ndarray, name: str, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    stack = np.minimum(rng.normal(clean, SIGMA, (FRAMES, SIDE, SIDE)) + FAULTS[name](rng), FILL)
    frame, live = stack[0], stack[0] < FILL
    blurs = (
        ndimage.gaussian_filter(frame * live, width) / ndimage.gaussian_filter(1.0 * live, width)
        for width in np.geomspace(0.5, 6, 12)
    )
    ours = nl.denoise(frame, noise=nl.estimate_noise(stack), hot_pixels=FAULTS[name] is spikes)

    def score(image: np.ndarray) -> float:
        return psnr(clean, np.where(live, image, clean))

    return [score(frame), max(map(score, blurs)), score(ours)]


def main() -> None:
    images = load(parser(__doc__).parse_args().data, "Set12")[:3]
    warnings.simplefilter("ignore")
    header("Fault", "Noisy", "Best blur", "Ours")
    for name in FAULTS:
        row(name, *np.mean([scores(image, name, n) for n, image in enumerate(images)], axis=0))


if __name__ == "__main__":
    main()
