"""Follow a movie's drift and jitter, so that it can be denoised as if it stood still.

Each frame is matched to the mean of all the others, with the weights that make the match the most
likely shift. Frames are moved in the Fourier domain, which leaves white noise white and can be
undone. A shift that is slightly wrong does little harm, since the frame goes back by the same.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_nlpca._joint.likeness import Spectra, Spectrum, correlogram, power
from napari_nlpca._joint.work import Floats, Work

#: The furthest that a frame is followed, in pixels; also held to a third of its side.
FURTHEST = 64
_MEMORY = 16  # Frames in the running mean that gives the first shifts.
# Twice the log-likelihood that moving has to gain for each frame. Fitting noise gains 2.
_LEAST_GAIN = 6.0
_WORTHWHILE = 1e-3  # Fitted: less misfit than this, in noise variances a pixel, is left as it is.
_JUMP, _JUMP_SIGMAS = 0.1, 5.0  # What moving a plane must gain: a share of the match, and sigmas.
_MIRRORED = 8
_SETTLED = 0.2  # Derived: after a Newton step of so many pixels, the next is under 0.01.

Shifts = NDArray[np.float64]


@dataclasses.dataclass(frozen=True)
class Drift:
    """Where each frame lies on a canvas that holds them all."""

    #: Rows and columns that bring each frame's corner to its place.
    shifts: Shifts
    frame_shape: tuple[int, ...]

    @classmethod
    def find(cls, spectra: Spectra | None, shape: tuple[int, ...], work: Work) -> Self:
        """The drift of a block of this (C, T, Z, Y, X) `shape`. Planes and channels share it."""
        frames, frame_shape = shape[1], shape[3:]
        still = cls(np.zeros((frames, 2)), frame_shape)
        if spectra is None:
            return still
        matcher = _Matcher(spectra, np.minimum(FURTHEST, np.array(frame_shape) / 3))
        shifts = matcher.refined(matcher.in_sequence(work.part(0.5)), work.part(0.5))
        if not matcher.helps(shifts):
            return still
        shifts -= np.median(shifts, axis=0)
        shifts = np.clip(shifts, -matcher.reach, matcher.reach)
        return cls(shifts - shifts.min(axis=0).round(), frame_shape)

    @classmethod
    def of_planes(cls, spectra: Spectra | None, shape: tuple[int, ...], work: Work) -> Self:
        """The jumps between the planes of one volume, in whole pixels, as between OCT B-scans."""
        shifts = np.zeros((shape[2], 2))
        if spectra is not None and shape[2] > 1:
            reach = np.minimum(FURTHEST, np.array(shape[3:]) / 3)
            planes = dataclasses.replace(spectra, values=spectra.values.swapaxes(1, 2))
            shifts = _Matcher(planes, reach).jumps(work)
            shifts = np.clip(shifts - np.median(shifts, axis=0), -reach, reach).round()
        return cls(shifts - shifts.min(axis=0), shape[3:])

    def mirrored(self, planes: Floats) -> Floats:
        """(..., Z, Y, X) `planes` in their places on the canvas, each mirrored to fill it."""
        if not self.shifts.any():
            return planes
        spare = np.subtract(self.canvas, self.frame_shape)
        padded = [
            np.pad(
                plane,
                [(0, 0)] * (plane.ndim - 2) + [*zip(at, spare - at, strict=True)],
                "symmetric",
            )
            for plane, at in zip(np.moveaxis(planes, -3, 0), self.shifts.astype(int), strict=True)
        ]
        return np.stack(padded, axis=-3)

    @property
    def canvas(self) -> tuple[int, ...]:
        return tuple(int(n) for n in self.shifts.max(axis=0).round() + self.frame_shape)

    def covered(self, canvas: Floats, frame: int) -> Floats:
        """A view of the part of a (..., Y, X) canvas that a frame covers."""
        top, left = self.shifts[frame].round().astype(int)
        return canvas[..., top : top + self.frame_shape[0], left : left + self.frame_shape[1]]

    def forward(self, images: Floats, frame: int) -> Floats:
        """The (..., Y, X) images of a frame, as they belong on the canvas."""
        return _moved(images, self.shifts[frame] - self.shifts[frame].round())

    def back(self, images: Floats, frame: int) -> Floats:
        """The inverse of `forward`."""
        return _moved(images, self.shifts[frame].round() - self.shifts[frame])


def _moved(images: Floats, by: Shifts) -> Floats:
    if not by.any():
        return images
    height, width = images.shape[-2:]
    tall, wide = (fft.next_fast_len(n + 2 * _MIRRORED, real=True) for n in (height, width))
    borders = [(_MIRRORED, tall - height - _MIRRORED), (_MIRRORED, wide - width - _MIRRORED)]
    padded = np.pad(images, [(0, 0)] * (images.ndim - 2) + borders, "symmetric")
    # The transform joins opposite borders. A step there would ring, so they fade into each other.
    for lines in (padded.swapaxes(-1, -2), padded):
        share = np.linspace(0.5, 0, _MIRRORED - 2, endpoint=False, dtype=np.float32)
        first, last = lines[..., : len(share)], lines[..., : -len(share) - 1 : -1]
        step = (last - first) * share
        first += step
        last -= step
    spectrum = fft.rfft2(padded)
    for frequencies, shift in ((fft.fftfreq(tall)[:, None], by[0]), (fft.rfftfreq(wide), by[1])):
        # The highest frequency has no phase to turn.
        spectrum *= _phases(np.where(np.abs(frequencies) == 0.5, 0, frequencies), shift)
    return fft.irfft2(spectrum, (tall, wide))[..., _MIRRORED:, _MIRRORED:][..., :height, :width]


def _phases(frequencies: NDArray[np.floating], shift: float) -> Spectrum:
    return np.exp(-2j * np.pi * shift * frequencies).astype(np.complex64)


class _Matcher:
    def __init__(self, spectra: Spectra, reach: Shifts) -> None:
        self._spectra, self.reach, self._detail = spectra, reach, spectra.detail
        some = np.moveaxis(spectra.values[:, :, :: spectra.values.shape[2] // 4 + 1], 1, 0)
        self._frames = some.reshape(len(some), -1, *some.shape[3:])
        # What takes no derivative, the first and the second along each axis.
        self._orders = [
            np.stack([(2j * math.pi * f) ** n for n in range(3)])
            for f in (spectra.down.ravel(), spectra.across)
        ]

    def in_sequence(self, work: Work) -> Shifts:
        """Match each frame to a running mean of those before it, which follows any slow drift."""
        frames = self._frames
        shifts, mean = np.zeros((len(frames), 2)), frames[0].copy()
        signal = np.maximum(power(frames) - 1, 0)
        # The steps depend on each other. They pass through the runner so that they can be stopped.
        for frame in work.map(int, range(1, len(frames))):
            count = min(frame, _MEMORY)
            shifts[frame] = self._best(
                frame, mean * self._weights(signal, count), shifts[frame - 1]
            )
            mean += (self._shifted(frame, shifts[frame]) - mean) / np.float32(count + 1)
        return shifts

    def jumps(self, work: Work) -> Shifts:
        """Match each plane to the one before it. A scene that only leans is not followed."""
        signal = np.maximum(power(self._frames) - 1, 0)
        weights, zero = self._weights(signal, 1) / np.sqrt(signal + 1), np.zeros(2)

        def jump(plane: int) -> Shifts:
            target = self._frames[plane - 1] * weights
            step = self._best(plane, target, zero)
            moved, still = (np.vdot(self._shifted(plane, by), target).real for by in (step, zero))
            chance = math.sqrt(np.sum(np.square(np.abs(target))) / 2)
            return step if moved - still > max(_JUMP * moved, _JUMP_SIGMAS * chance) else zero

        return np.cumsum([zero, *work.map(jump, range(1, len(self._frames)))], axis=0)

    def refined(self, shifts: Shifts, work: Work) -> Shifts:
        """Match each frame to the mean of all the others."""
        count, total = len(shifts), self._total(shifts)
        weights = self._weights(self._signal(total), count - 1)

        def match(frame: int) -> Shifts:
            others = total - self._shifted(frame, shifts[frame])
            return self._best(frame, others * weights, shifts[frame])

        return np.array(list(work.map(match, range(count))))

    def helps(self, shifts: Shifts) -> bool:
        """Whether these shifts make the frames agree by more than chance, and by enough."""
        count, moved, still = len(shifts), self._total(shifts), self._frames.sum(axis=0)
        weights = self._weights(self._signal(moved), count)
        gain = 2 * np.sum(weights * (np.abs(moved) ** 2 - np.abs(still) ** 2)) / count
        # Whatever changes in the scene disturbs a match as noise does.
        changing = np.maximum(power(self._frames) - power(moved) / count**2, 1)
        slopes = self._signal(moved) * weights * (self._spectra.down**2 + self._spectra.across**2)
        by_chance = gain * slopes.sum() <= _LEAST_GAIN * count * np.sum(slopes * changing)
        return not by_chance and bool(gain > _WORTHWHILE * count * 8 * moved.size)

    def _signal(self, total: Spectrum) -> Floats:
        count = len(self._frames)
        return np.maximum(power(total) - np.float32(count), 0) / np.float32(count**2)

    def _weights(self, signal: Floats, count: int) -> Floats:
        """The Wiener gain of a mean of `count` frames, in the band of their detail."""
        return self._detail * (count * signal / (count * signal + 1))

    def _shifted(self, frame: int, shift: Shifts) -> Spectrum:
        down, across = self._spectra.down, self._spectra.across
        return self._frames[frame] * (_phases(down, shift[0]) * _phases(across, shift[1]))

    def _total(self, shifts: Shifts) -> Spectrum:
        total = np.zeros_like(self._frames[0])
        for frame, shift in enumerate(shifts):
            total += self._shifted(frame, shift)
        return total

    def _best(self, frame: int, target: Spectrum, near: Shifts) -> Shifts:
        """The shift within reach of `near` that fits best: a search, then Newton's method."""
        cross = np.sum(target * self._shifted(frame, near).conj(), axis=0)
        scores = correlogram(cross)
        rows, cols = (np.arange(-(n := int(reach) // 2), n + 1) for reach in self.reach)
        scores = scores[np.ix_(rows, cols)]
        if not scores.max() > 0:
            return near
        row, col = np.unravel_index(scores.argmax(), scores.shape)
        step = 2.0 * np.array([rows[row], cols[col]])
        down, across = self._spectra.down.ravel(), self._spectra.across
        for _ in range(3):
            left = self._orders[0] * _phases(down, -step[0])
            right = self._orders[1] * _phases(across, -step[1])
            terms = (left @ cross @ right.T).real  # The derivatives up to the second, by order.
            curvature = -np.array([[terms[2, 0], terms[1, 1]], [terms[1, 1], terms[0, 2]]])
            if not np.linalg.eigvalsh(curvature)[0] > 0:
                break
            change = np.clip(np.linalg.solve(curvature, [terms[1, 0], terms[0, 1]]), -1, 1)
            step += change
            if np.abs(change).max() < _SETTLED:
                break
        return near + step
