"""Simulated frames of many scenes, detectors and processing steps, to fit the noise estimator on.

Each scene is recorded three times. The estimator sees one frame, and the difference of the other
two shows the noise after any processing, linear or not, so no formula for it is needed. None of the
benchmarks' data is used: the scenes are drawn here, or are photographs that scikit-image ships.
"""

import functools
import io

import numpy as np
from PIL import Image, ImageDraw
from scipy import fft, ndimage
from skimage import data

FRAMES = 3
PHOTOGRAPHS = [
    "astronaut",
    "brick",
    "camera",
    "chelsea",
    "coffee",
    "coins",
    "cell",
    "grass",
    "gravel",
    "hubble_deep_field",
    "immunohistochemistry",
    "moon",
    "page",
    "retina",
    "rocket",
    "text",
]


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def choice(rng, options):
    """One key of `options`, whose values are relative odds."""
    odds = np.array(list(options.values()), float)
    return list(options)[rng.choice(len(odds), p=odds / odds.sum())]


def filtered(frames, response):
    return fft.irfft2(fft.rfft2(frames) * response, frames.shape[-2:])


def frequencies(side):
    return np.meshgrid(fft.fftfreq(side), fft.rfftfreq(side), indexing="ij")


def smooth_field(rng, side, width):
    """A Gaussian random field of variance 1."""
    squares = np.hypot(*frequencies(side)) ** 2
    field = filtered(rng.normal(size=(side, side)), np.exp(-2 * (np.pi * width) ** 2 * squares))
    return (field - field.mean()) / (field.std() + 1e-30)


def unit(image):
    image = image - image.min()
    return image / (np.quantile(image[::2, ::2], 0.999) or image.max() or 1)


# Scenes, from 0 to about 1.


@functools.cache
def _photograph(name):
    return Image.fromarray(getattr(data, name)()).convert("F")


def photograph(rng, side, names=PHOTOGRAPHS):
    image = _photograph(rng.choice(names))
    span = min(side * (1 if rng.random() < 0.5 else rng.uniform(1, 2.5)), *image.size)
    left, top = (int(rng.uniform(0, length - span)) for length in image.size)
    crop = image.resize(
        (side, side), Image.Resampling.LANCZOS, (left, top, left + span, top + span)
    )
    return unit(np.rot90(np.asarray(crop, float), rng.integers(4)))


def _canvas(side):
    image = Image.new("F", (2 * side, 2 * side))
    return image, ImageDraw.Draw(image)


def dead_leaves(rng, side):
    image, pen = _canvas(side)
    smallest = log_uniform(rng, 3, 30)
    for _ in range(int(log_uniform(rng, 4, 800))):
        centre, radii = rng.uniform(0, 2 * side, 2), rng.uniform(0.4, 1, 2) * smallest
        radii *= min(rng.random() ** -0.7, 12)
        shape = pen.ellipse if rng.random() < 0.8 else pen.rectangle
        shape([*(centre - radii), *(centre + radii)], fill=rng.random())
    return np.asarray(image.reduce(2), float)


def filaments(rng, side):
    image, pen = _canvas(side)
    heading, spread = rng.uniform(0, np.pi), log_uniform(rng, 0.1, 6)
    for _ in range(int(log_uniform(rng, 5, 400))):
        angles = rng.normal(heading, spread) + np.cumsum(rng.normal(0, 0.1, rng.integers(3, 40)))
        path = rng.uniform(0, 2 * side, 2) + 8 * np.cumsum(np.c_[np.cos(angles), np.sin(angles)], 0)
        pen.line(path.ravel().tolist(), fill=rng.uniform(0.2, 1), width=int(rng.integers(1, 5)))
    return np.asarray(image.reduce(2), float)


def spots(rng, side):
    image, count = np.zeros((side, side)), int(log_uniform(rng, 1, side**2 / 30))
    image[tuple(rng.integers(0, side, (2, count)))] = rng.lognormal(0, 0.7, count)
    image = ndimage.gaussian_filter(image, log_uniform(rng, 0.7, 6 if count < 200 else 2))
    return image / image.max()


def clouds(rng, side):
    slope, knee = rng.uniform(1, 2.5), log_uniform(rng, 0.005, 0.06)
    field = filtered(
        rng.normal(size=(side, side)), np.hypot(np.hypot(*frequencies(side)), knee) ** -slope
    )
    return unit(np.exp(rng.uniform(0.05, 1) * field / field.std()))


def regions(rng, side):
    field = smooth_field(rng, side, log_uniform(rng, 2.5, 30)) - rng.uniform(-1, 1.5)
    return 1 / (1 + np.exp(-np.clip(field * log_uniform(rng, 3, 60), -30, 30)))


def grating(rng, side):
    rows, cols = np.indices((side, side))
    angle = rng.uniform(0, np.pi) if rng.random() < 0.7 else 0
    place = (
        rows * np.cos(angle)
        + cols * np.sin(angle)
        + smooth_field(rng, side, 25) * rng.uniform(0, 6)
    )
    wave = np.sin(2 * np.pi * place / log_uniform(rng, 2.5, 20))
    return unit(np.tanh(wave * log_uniform(rng, 0.3, 5)))


def shading(rng, side):
    return unit(smooth_field(rng, side, side / 5))


def texture(rng, side):
    """A fine pattern that leaves no flat place, as cloth, tissue or a test chart does."""

    def grain():
        down, across = frequencies(side)
        angle, stretch = rng.uniform(0, np.pi), log_uniform(rng, 1, 4) ** (rng.random() < 0.4)
        radius = np.hypot(
            stretch * (down * np.cos(angle) + across * np.sin(angle)),
            down * np.sin(angle) - across * np.cos(angle),
        )
        knee = log_uniform(rng, 0.03, 0.25)
        response = np.hypot(1, radius / knee) ** -rng.uniform(1.2, 5)
        field = filtered(rng.normal(size=(side, side)), response)
        field *= np.exp(rng.uniform(0, 0.4) * smooth_field(rng, side, log_uniform(rng, 2, 12)))
        field /= field.std()
        bend = choice(rng, {np.positive: 1, np.tanh: 2, np.abs: 1, np.exp: 1})
        return unit(bend(np.clip(field * rng.uniform(0.3, 1.5), -4, 4)) * rng.choice((1, -1)))

    def chart():
        rows, cols = np.indices((side, side)) // rng.integers(1, 9)
        return (rows * rng.integers(2) + cols).T % 2 * 1.0

    def weave():
        return grating(rng, side) * (0.5 + grating(rng, side)) + rng.uniform(0, 2) * grain()

    kinds = {
        grain: 4,
        weave: 2,
        chart: 0.5,
        lambda: grating(rng, side): 1,
        lambda: photograph(rng, side, ("grass", "gravel", "brick")): 3,
    }
    return unit(choice(rng, kinds)())


SCENES = {
    photograph: 7,
    texture: 3.5,
    dead_leaves: 2,
    filaments: 3,
    spots: 3,
    clouds: 2,
    regions: 2,
    shading: 1,
}


def scene(rng, side):
    if rng.random() < 0.04:
        return np.full((side, side), 0.5)
    kind = choice(rng, SCENES)
    image = kind(rng, side)
    sharp = kind in (photograph, texture) and rng.random() < 0.7
    for _ in range(rng.choice(3, p=(0.8, 0.2, 0) if sharp else (0.3, 0.4, 0.3))):
        other = choice(rng, SCENES | {grating: 2})(rng, side) * log_uniform(rng, 0.1, 1)
        way = rng.integers(3)
        image = image + other * (1, image, regions(rng, side) if way == 2 else 1)[way]
    if not sharp and rng.random() < 0.8:
        image = ndimage.gaussian_filter(image, log_uniform(rng, 0.5, 2.2))
    return np.maximum(unit(image), 0)


# Detectors. Each gives `FRAMES` frames.


def colouring(rng, side):
    """The frequency response of something that correlates the noise."""
    down, across = frequencies(side)[:: rng.choice((1, -1))]
    radius = np.hypot(down, across)
    angle = rng.uniform(0, np.pi) * (rng.random() < 0.4)
    along = down * np.cos(angle) + across * np.sin(angle)

    def gaussian(width, frequency=radius):
        return np.exp(-2 * (np.pi * width * frequency) ** 2)

    def taps(share, frequency):
        return np.abs(1 - share + share * np.exp(2j * np.pi * frequency))

    def lag(memory):
        return (1 - memory) / np.abs(1 - memory * np.exp(2j * np.pi * across))

    width, share = log_uniform(rng, 0.35, 1.8), rng.uniform(0.05, 0.5)
    responses = {
        lambda: gaussian(width): 5,
        lambda: gaussian(width, along) * gaussian(rng.uniform(0, 0.8)): 3,
        lambda: np.hypot(1, radius * log_uniform(rng, 3, 14)) ** -rng.uniform(0.6, 2.5): 4,
        lambda: gaussian(width / 2) * (1 + share * 3 * gaussian(rng.uniform(1.5, 4))): 2,
        lambda: np.hypot(1, log_uniform(rng, 0.3, 1.5) * gaussian(rng.uniform(0.5, 2))): 3,
        lambda: lag(rng.uniform(0.1, 0.75)): 3,
        lambda: taps(share, across) * taps(rng.uniform(0, 0.5), down): 3,
        lambda: (taps(0.5, across) * taps(0.5, down)) ** 2: 1,
        lambda: np.sinc(across * (box := rng.integers(2, 5))) * np.sinc(down * box): 1,
        lambda: 1 + 6 * share * (1 - gaussian(width)): 1,
        lambda: (blur := gaussian(1 + width)) / (blur**2 + log_uniform(rng, 0.003, 0.1)): 1,
    }
    return choice(rng, responses)()


def gaussian(rng, image):
    noise = rng.normal(size=(FRAMES, *image.shape))
    if rng.random() < 0.25:
        noise = filtered(noise, colouring(rng, len(image)))
    return image + noise / noise.std() * log_uniform(rng, 0.005, 0.4)


def camera(rng, image):
    peak = log_uniform(rng, 1.5, 1500)
    photons = peak * (image + log_uniform(rng, 0.0005, 0.7))
    counts = rng.poisson(photons, (FRAMES, *image.shape)).astype(float)
    if rng.random() < 0.3:  # The pulses of a photomultiplier or of an electron-multiplying register
        shape = log_uniform(rng, 1, 6)
        counts = rng.gamma(shape * counts + 1e-9, 1 / shape)
    if rng.random() < 0.3:  # A scintillator, an intensifier, a colour mosaic or an amplifier
        response = colouring(rng, len(image))
        counts = photons + filtered(counts - photons, response / np.abs(response).max())
    read_noise = log_uniform(rng, 0.02, 3) * (rng.random() < 0.7)
    return (counts + rng.normal(0, read_noise, counts.shape)) / peak


def speckle(rng, image):
    looks = rng.choice((1, 1, 2, 4))
    waves = rng.normal(size=(FRAMES, 2 * looks, *image.shape)).astype(np.float32)
    waves = ndimage.gaussian_filter(waves, (0, 0, *rng.uniform(0.2, 1.1, 2)))
    grain = np.mean(waves**2, axis=1) / np.mean(waves**2)
    if rng.random() < 0.3:
        return (image + 0.05) * grain ** rng.choice((0.5, 1))
    return image + np.log(grain + log_uniform(rng, 1e-3, 0.3)) / log_uniform(rng, 2, 12)


def tomograph(rng, image):
    """Filtered back-projection: each direction's noise follows the attenuation along its rays."""
    side = len(image)
    rows, cols = np.indices(image.shape) / side * 2 - 1
    reach = rng.uniform(0.5, 1.6) * np.array([1, rng.uniform(0.5, 1)])[:: rng.choice((1, -1))]
    centre = rng.normal(0, 0.25, 2)
    body = np.hypot((rows - centre[0]) / reach[0], (cols - centre[1]) / reach[1]) < 1
    matter = body * (1 + rng.uniform(0.1, 1) * (image - image.mean()))
    down, across = frequencies(side)
    radius, angle = np.hypot(down, across), np.arctan2(down, across)
    cutoff = log_uniform(rng, 0.14, 0.7)
    response = np.sqrt(radius + 0.003) * np.exp(-((radius / cutoff) ** rng.uniform(1.5, 4)))
    depth, noise = rng.uniform(0.5, 5), np.zeros((FRAMES, side, side))
    for direction in np.arange(12) * np.pi / 12:
        ray = ((rows * np.sin(direction) + cols * np.cos(direction) + 1.5) * 8).astype(int)
        paths = np.bincount(ray.ravel(), matter.ravel()) / (side**2 / 16)
        paths = ndimage.gaussian_filter(paths[ray][::4, ::4], 1.5).repeat(4, 0).repeat(4, 1)
        away = np.abs((angle - direction + np.pi / 2) % np.pi - np.pi / 2)
        wedge = np.sqrt(np.maximum(1 - away * 12 / np.pi, 0)) * response
        drawn = rng.standard_normal(noise.shape, np.float32)
        noise += filtered(drawn, wedge.astype(np.float32)) * np.exp(depth * paths / 2)
    matter = ndimage.gaussian_filter(matter, 0.2 / cutoff)
    return matter + noise / noise.std() * log_uniform(rng, 0.01, 0.3)


DETECTORS = {gaussian: 6, camera: 11, speckle: 1.5, tomograph: 3}


# What is done to frames before they reach a denoiser.


def resampled(rng, frames):
    """Registration, rotation, deskewing or zooming."""
    way, side = rng.integers(4), frames.shape[1]
    turn = log_uniform(rng, 0.005, 0.8)
    matrix = [
        np.eye(2),
        np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]),
        np.array([[1, 0], [turn * rng.choice((1, -1)), 1]]),
        np.diag(1 / rng.uniform(1, 3, 2) if rng.random() < 0.5 else [1 / rng.uniform(1, 3)] * 2),
    ][way]
    offset = side / 2 - matrix @ [side / 2, side / 2] + rng.random(2)
    options = dict(order=rng.choice((1, 1, 1, 3)), mode="reflect")
    return np.array([ndimage.affine_transform(f, matrix, offset, **options) for f in frames])


def smoothed(rng, frames):
    if rng.random() < 0.15:
        return ndimage.median_filter(frames, (1, 3, 3))
    margins = (0, 0), (16, 16), (16, 16)
    wide = filtered(np.pad(frames, margins, "reflect"), colouring(rng, frames.shape[1] + 32))
    return wide[:, 16:-16, 16:-16]


def reweighted(rng, frames):
    """Flat-fielding, background subtraction or stitching: the noise no longer follows the level."""
    side = frames.shape[1]
    if rng.random() < 0.3:
        cuts = [np.sort(rng.integers(0, side, rng.integers(0, 4))) for _ in range(2)]
        down, across = (np.searchsorted(cut, np.arange(side)) for cut in cuts)
        pattern = rng.normal(size=(4, 4))[np.ix_(down, across)]
    else:
        pattern = smooth_field(rng, side, log_uniform(rng, 8, 60))
    mean = ndimage.gaussian_filter(frames.mean(axis=0), 4) if rng.random() < 0.3 else 0
    noise = (frames[0] - frames[1]) / 2
    if rng.random() < 0.5:
        return (frames - mean) * np.exp(log_uniform(rng, 0.08, 0.6) * pattern)
    added = noise.std() * log_uniform(rng, 0.5, 4) * np.exp(rng.uniform(0.1, 0.6) * pattern)
    return frames - mean + added * rng.normal(size=frames.shape)


def bent(rng, frames):
    """A gamma or a logarithm."""
    lifted = np.maximum(frames - np.quantile(frames[0], 0.001), 0) + log_uniform(rng, 0.01, 0.3)
    return np.log(lifted) if rng.random() < 0.4 else lifted ** rng.uniform(0.3, 0.8)


def exported(rng, frames):
    """Eight bits, with clipping, and sometimes as JPEG."""
    low, high = np.quantile(
        frames[0], [log_uniform(rng, 1e-4, 0.3), 1 - log_uniform(rng, 1e-4, 0.02)]
    )
    pixels = np.clip((frames - low) / (high - low or 1) * 255 + 0.5, 0, 255).astype(np.uint8)
    if rng.random() < 0.2:
        quality = int(rng.integers(75, 98))
        for frame in pixels:
            Image.fromarray(frame).save(file := io.BytesIO(), "JPEG", quality=quality)
            frame[:] = Image.open(file)
    return pixels.astype(float)


def spiked(rng, frames):
    """Hot pixels, which are the same in all frames, and so count as the scene."""
    hot = rng.random(frames.shape[1:]) < log_uniform(rng, 5e-5, 2e-3)
    return frames + hot * rng.exponential(10 * (frames[0] - frames[1]).std(), hot.shape)


STEPS = {spiked: 0.06, reweighted: 0.27, resampled: 0.17, smoothed: 0.1, bent: 0.06, exported: 0.2}


def record(seed):
    """A frame, and another draw of its noise."""
    rng = np.random.default_rng(seed)
    side = int(rng.choice((64, 128, 192, 256, 384), p=(0.08, 0.25, 0.3, 0.3, 0.07)))
    frames = choice(rng, DETECTORS)(rng, scene(rng, side))
    for step, probability in STEPS.items():
        if rng.random() < probability:
            frames = step(rng, frames)
    frames = (frames / (frames.std() or 1)).astype(np.float32)
    return frames[0], (frames[1] - frames[2]) * np.float32(0.5**0.5)
