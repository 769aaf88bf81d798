"""Noise that changes with place and frame, blind. Each bound is one that the best blur fails."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import transform

SIDE = 128
ROWS, COLS = np.indices((SIDE, SIDE)) / SIDE * 2 - 1
RADIUS = np.hypot(ROWS, COLS)


def flat_fielded(clean, rng):
    light = np.exp(-1.2 * RADIUS**2)
    return rng.poisson(60 * clean * light) / light, 60 * clean


def background_subtracted(clean, rng):
    glow = 600 * np.exp(-3 * RADIUS**2)
    return rng.poisson(80 * clean + glow) - glow, 80 * clean


def stitched(clean, rng):
    exposure = np.where(COLS < 0.1, 100, 15)
    return rng.poisson(exposure * clean) / exposure, clean


def rotated(clean, rng):
    pair = rng.poisson(40 * clean) / 40, clean
    return [ndimage.rotate(each, 2, reshape=False, order=1, mode="mirror") for each in pair]


def registered(clean, rng):
    def moved(by):
        pair = rng.poisson(30 * clean) / 30, clean
        return [ndimage.shift(each, by, order=1, mode="mirror") for each in pair]

    return np.swapaxes([moved((0, 0)), moved((0.5, 0.4))], 0, 1)


def rescaled_with_depth(clean, rng):
    light = np.array([150, 15])[:, None, None]
    return rng.poisson(light * clean) / light, np.array([clean, clean])


def tomogram(clean, rng):
    body = (np.hypot(ROWS / 0.55, COLS / 0.95) < 1) * (0.03 + 0.015 * clean)
    angles = np.arange(180.0)
    paths = transform.radon(body, angles)
    measured = -np.log(rng.poisson(3e4 * np.exp(-paths)) / 3e4)
    return transform.iradon(measured, angles), transform.iradon(paths, angles)


def few_bright_cells(_, rng):
    cells = sum(np.exp(-((np.hypot(ROWS - row, COLS) / 0.12) ** 2)) for row in (-0.5, 0.4))
    photons = 0.02 + 60 * cells
    counts = rng.gamma(rng.poisson(photons) + 1e-9, 25) + rng.normal(400, 15, photons.shape)
    return counts, 400 + 25 * photons


KINDS = [
    flat_fielded,
    background_subtracted,
    stitched,
    rotated,
    registered,
    rescaled_with_depth,
    tomogram,
    few_bright_cells,
]


def errors(image, truth):
    return np.mean((image - truth) ** 2, axis=(-2, -1))


@pytest.mark.parametrize("kind", KINDS)
def test_every_frame_beats_the_best_blur_clearly(denoise, scene, rng, kind):
    noisy, truth = kind(0.15 + scene(SIDE, SIDE), rng)
    blurs = [ndimage.gaussian_filter(noisy, w, axes=(-2, -1)) for w in np.geomspace(0.3, 3, 9)]
    best = np.min([errors(blur, truth) for blur in blurs], axis=0)
    assert np.min(10 * np.log10(best / errors(denoise(noisy), truth))) > 1.5


@pytest.mark.filterwarnings("ignore:The image is clipped")
def test_nothing_is_invented_in_an_almost_empty_field(denoise, rng):
    pulses = rng.gamma(2 * rng.poisson(0.1, (SIDE, SIDE)) + 1e-9, 50)
    noisy = ndimage.gaussian_filter(pulses, (0.5, 0.7))
    result = denoise(noisy)
    assert np.std(result - ndimage.gaussian_filter(result, 2)) < 0.03 * noisy.std()
