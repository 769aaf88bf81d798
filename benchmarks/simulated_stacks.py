"""Simulated stacks with a known answer, as mean photons a voxel. A seed changes the scene too."""

import numpy as np
from scipy import ndimage, signal

SIDE = 128


def smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], width) -> np.ndarray:
    field = ndimage.gaussian_filter(rng.normal(size=shape), width, mode="wrap")
    return field / field.std()


def tissue(rng: np.random.Generator, side: int = SIDE) -> np.ndarray:
    """Membranes and grainy bodies, with a mean of 1."""
    outlines = np.exp(-np.square(3 * smooth_noise(rng, (side, side), 5)))
    bodies = (smooth_noise(rng, (side, side), 7) > 0.5) * (3 + smooth_noise(rng, (side, side), 1))
    image = ndimage.gaussian_filter(0.2 + outlines + bodies.clip(0) / 3, 0.8)
    return image / image.mean()


def volume(rng: np.random.Generator, planes: int = 32) -> np.ndarray:
    """Tubes, where two smooth fields both vanish, with bodies and beads; 3 photons on average."""
    shape = planes, SIDE, SIDE
    one, other, third = (smooth_noise(rng, shape, (4, 7, 7)) for _ in range(3))
    dye = 10 * (np.hypot(one, other) < 0.15) + 2 * (third > 1) + 90 * (rng.random(shape) < 1.5e-4)
    seen = 0.15 + ndimage.gaussian_filter(dye.astype(float), (1.5, 1, 1))
    return 3 * seen / seen.mean()


def firing_cells(rng: np.random.Generator, frames: int = 300, side: int = SIDE):
    """A calcium movie of about 2 photons a pixel, its cells' masks, and their spikes."""
    count, (y, x) = side**2 // 450, np.indices((side, side))
    centres, radii = rng.uniform(0, side, (count, 2)), rng.uniform(3.5, 6, count)
    masks = np.array([np.hypot(y - a, x - b) < r for (a, b), r in zip(centres, radii, strict=True)])
    shapes = ndimage.gaussian_filter(masks.astype(np.float32), (0, 0.8, 0.8))
    spikes = rng.random((count, frames)) < 0.015
    spikes[::5] = False  # Every fifth cell is silent.
    traces = signal.lfilter([1], [1, -0.88], spikes * rng.uniform(1.5, 5, spikes.shape))
    movie = np.tensordot((0.8 + traces).T.astype(np.float32), shapes, 1)
    return movie + 1.7 * tissue(rng, side).astype(np.float32), masks, spikes


def shaken(rng: np.random.Generator, movie: np.ndarray) -> np.ndarray:
    """With a drift of 4 pixels and a jitter of 1.5."""
    path = np.linspace(0, 4, len(movie))[:, None] + 1.5 * smooth_noise(rng, (len(movie), 2), (2, 0))
    moved = [ndimage.shift(each, by, mode="mirror") for each, by in zip(movie, path, strict=True)]
    return np.clip(moved, 0, None)


def particles(rng: np.random.Generator, frames: int = 48) -> np.ndarray:
    """Spots of 12 photons that diffuse by 1.5 pixels a frame, over tissue of 5."""
    tracks = rng.uniform(0, SIDE, (2, 40)) + rng.normal(0, 1.5, (frames, 2, 40)).cumsum(axis=0)
    profiles = np.exp(-np.square(np.arange(SIDE) - tracks[..., None] % SIDE) / 3)
    return 5 * tissue(rng) + 12 * profiles[:, 0].transpose(0, 2, 1) @ profiles[:, 1]


def spectral(rng: np.random.Generator, channels: int = 24) -> np.ndarray:
    """Three dyes whose spectra overlap."""
    spectra = np.exp(-np.square(np.linspace(0, 1, channels)[:, None] - (0.25, 0.5, 0.75)) / 0.03)
    return 0.5 + 2.5 * np.tensordot(spectra, [tissue(rng) for _ in range(3)], 1)
