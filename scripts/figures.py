"""The manual's before-and-after pictures, which `scripts/screenshots` saves.

All data are simulated, so the truth is known and each PSNR is measured as the picture is drawn.
The noise is estimated from the noisy image, and every setting that is not named is the default.
"""

import warnings
from typing import NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage, spatial

import napari_nlpca as nl
from benchmarks.simulated_stacks import firing_cells, shaken
from napari_nlpca._samples import angiogram, cell, retina
from napari_nlpca._samples.drawing import edge, mottle
from napari_nlpca._stacks.noise import ClippingWarning

ZOOM = 2  # a whole number, so that the noise is drawn as it is
GAP, HEADING, FOOTNOTE = 8, 40, 34  # pixels
DPI = 72  # so that a point is a pixel
GREYS = 64  # which keeps the files small


class Panel(NamedTuple):
    title: str
    pixels: np.ndarray
    limits: tuple[float, float]


def scored(title, image, truth, shown):
    """The `shown` part of an image, in the truth's contrast, with the PSNR of all of it."""
    psnr = nl.metrics.psnr(truth, image, data_range=float(np.ptp(truth)))
    limits = np.percentile(truth[shown], [0.1, 99.9])
    return Panel(f"{title}, {psnr:.1f} dB", image[shown], tuple(limits))


def residual(noisy, denoised, shown):
    removed = (noisy - denoised)[shown]
    return Panel("Residual: what was removed", removed, (-3 * removed.std(), 3 * removed.std()))


def draw(rows, footnote):
    height, width = (ZOOM * side for side in rows[0][0].pixels.shape)
    size = len(rows[0]) * (width + GAP) + GAP, len(rows) * (height + HEADING) + FOOTNOTE
    figure = Figure(np.divide(size, DPI), DPI, facecolor="black")
    for row, panels in enumerate(reversed(rows)):
        for column, (title, pixels, (low, high)) in enumerate(panels):
            left, bottom = GAP + column * (width + GAP), FOOTNOTE + row * (height + HEADING)
            enlarged = np.kron(pixels, np.ones((ZOOM, ZOOM)))
            figure.figimage(enlarged, left, bottom, cmap="gray", vmin=low, vmax=high)
            figure.text(left / size[0], (bottom + height + 11) / size[1], title, c="w", size=21)
    figure.text(GAP / size[0], 11 / size[1], footnote, color="0.8", size=17)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    grey = np.asarray(canvas.buffer_rgba())[..., 0]
    return Image.fromarray(np.rint(grey // (256 // GREYS) * 255.0 / (GREYS - 1)).astype(np.uint8))


def before_after_residual(noisy, truth, shown, footnote):
    denoised = nl.denoise(noisy)
    before, after = scored("Noisy", noisy, truth, shown), scored("Denoised", denoised, truth, shown)
    return draw([[before, after, residual(noisy, denoised, shown)]], footnote)


def microscopy():
    noisy, truth = cell.time_lapse()
    note = "One frame of a simulated cell, with photon and read noise. PSNR against the truth."
    return before_after_residual(noisy[0], truth[0], np.s_[20:236, 20:236], note)


def oct_scan():
    note = "A simulated B-scan of the retina, with speckle. PSNR against the truth."
    with warnings.catch_warnings(action="ignore", category=ClippingWarning):  # of the dark pixels
        return before_after_residual(*retina.b_scan(), np.s_[30:230, 110:340], note)


def xray():
    noisy, truth = angiogram.contrast_run()
    note = "One frame of a simulated low-dose angiogram. PSNR against the truth."
    return before_after_residual(noisy[-1], truth[-1], np.s_[20:236, :216], note)


def stacks():
    truth = _tissue(np.random.default_rng(0), (32, 160, 160))
    noisy = np.random.default_rng(1).poisson(truth)
    alone, together = nl.denoise(noisy), nl.denoise(noisy, joint="Z")
    plane = len(truth) // 2
    first = [
        scored("Noisy", noisy, truth, plane),
        scored("Plane by plane", alone, truth, plane),
        scored('joint="Z"', together, truth, plane),
    ]
    second = [
        Panel("Truth", truth[plane], first[0].limits),
        *(
            residual(noisy, each, plane)._replace(title="Its residual")
            for each in (alone, together)
        ),
    ]
    note = (
        f"One of {len(truth)} planes of a simulated z-stack. PSNR of the stack against the truth."
    )
    return draw([first, second], note)


def _tissue(rng, shape):
    """Photons from packed cells with stained membranes and mottled nuclei."""
    grid = np.mgrid[0 : shape[0] : 30, 8 : shape[1] : 36, 8 : shape[2] : 36].reshape(3, -1).T
    centres = spatial.KDTree(grid + rng.uniform(-9, 9, grid.shape) + (10, 0, 0))
    distances, _ = centres.query(np.moveaxis(np.indices(shape), 0, -1), k=2)
    nearest, second = np.moveaxis(distances, -1, 0)
    membranes = np.exp(-np.square((second - nearest) / 1.5))
    nuclei = edge(10 - nearest) * (1 + 0.3 * mottle(rng, shape, 1.5))
    return ndimage.gaussian_filter(1 + 7 * membranes + 4 * nuclei, 0.8)


def before_after():
    rng = np.random.default_rng(0)
    truth = shaken(rng, firing_cells(rng, frames=120, side=192)[0])
    noisy, frame = rng.poisson(truth), len(truth) // 2
    panels = [
        scored("Noisy", noisy, truth, frame),
        scored("Frame by frame", nl.denoise(noisy), truth, frame),
        scored("Frames together", nl.denoise(noisy, joint="T"), truth, frame),
    ]
    return draw(
        [[*panels, Panel("Truth", truth[frame], panels[0].limits)]],
        f"One of {len(truth)} frames of a simulated calcium movie with jitter, at "
        f"{truth.mean():.0f} photons a pixel. PSNR of the movie against the truth.",
    )


FIGURES = {
    "before-after": before_after,
    "microscopy": microscopy,
    "oct": oct_scan,
    "xray": xray,
    "stacks": stacks,
}
