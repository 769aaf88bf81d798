"""Very few photons, beside Anscombe + `bm3d`: ``python -m benchmarks.low_counts DATA [--whole]``.

`bm3d` is given the true noise and the exact unbiased inverse. PSNR is over the clean image's range.
The 512 x 512 images are cut to their central 256 x 256 unless ``--whole`` is given, which takes
several minutes.
"""

import bm3d
import numpy as np
from scipy import ndimage

import napari_nlpca as nl
from napari_nlpca._pipeline.stabilise import stabiliser

from .classic import header, load, parser, row

PHOTONS = nl.NoiseModel.poisson_gaussian(1)
#: Photons at the brightest pixel, and the lead over `bm3d` that is the target there.
LEADS = {0.2: None, 1: 0.3, 4: 0.0}


def anscombe_bm3d(counts: np.ndarray) -> np.ndarray:
    transform = stabiliser(PHOTONS)
    stable = transform.forward(counts)
    span = np.ptp(stable)  # bm3d's block matching expects values from 0 to 1.
    return np.maximum(transform.inverse(span * bm3d.bm3d(stable / span, 1 / span)), 0)


def psnr(clean: np.ndarray, image: np.ndarray) -> float:
    return nl.metrics.psnr(clean, image, data_range=np.ptp(clean))


def scores(clean: np.ndarray, seed: int, peer: bool) -> list[float]:
    counts = np.random.default_rng(seed).poisson(clean).astype(float)
    return [
        max(psnr(clean, ndimage.gaussian_filter(counts, s)) for s in np.geomspace(0.7, 8, 15)),
        psnr(clean, anscombe_bm3d(counts)) if peer else np.nan,
        psnr(clean, nl.denoise(counts)),
        psnr(clean, nl.denoise(counts, noise=PHOTONS)),
    ]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--whole", action="store_true", help="do not crop the larger images")
    arguments = options.parse_args()
    images = load(arguments.data, "Set12")
    if not arguments.whole:
        images = [image[128:384, 128:384] if len(image) == 512 else image for image in images]
    name = "Set12" if arguments.whole else "Set12's central 256 x 256"
    header(f"{name}, peak", "Best blur", "Anscombe + `bm3d`", "Blind", "Noise given", "Target")
    for peak, lead in LEADS.items():
        results = [
            scores(image * peak / image.max(), seed, lead is not None)
            for seed, image in enumerate(images)
        ]
        blur, peer, blind, given = np.mean(results, axis=0)
        if lead is None:
            row(f"{peak:g}", blur, "", blind, given, "")
        else:
            row(f"{peak:g}", blur, peer, blind, given, f"{peer + lead:.2f}, blind")


if __name__ == "__main__":
    main()
