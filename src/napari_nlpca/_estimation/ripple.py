"""Electrical ripple: a sinusoid added over the whole frame, in another phase in each frame.

It is a narrow peak in the spectrum of what changes between frames. So is a grating that moves or
flickers, and structured illumination; further tests tell them apart. In a scanned image
the phase may also change from row to row. Such row ripple is a narrow ridge in the spectrum.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, special

from napari_nlpca._estimation.blanks import Mask
from napari_nlpca._estimation.stripes import Array, Frame
from napari_nlpca._noise.model import MAX_RIPPLES

Complex = NDArray[np.complex128]

_AROUND = 33  # Fitted, on simulated frames: a peak is compared with this many frequencies.
_SLOWEST = 4  # Fitted likewise: cycles across the frame. Slower waves are changes of the light.
# Derived: the chance of a false peak, and a factor for the error of the level around it.
_CHANCE, _SAFETY = 1e-3, 1.5
_EVEN = 0.85  # Fitted: the least ratio of its amplitudes in the dark and the bright parts.
_SPREAD = 0.5  # Fitted: the same between the frame's quarters.
_Z = 3.0  # Standard errors, for a one-sided test at 0.1%.
# Fitted: a wave of more sigmas than this is itself the picture, if the rest of the scene has less
# than this share of its variance.
_STRONGEST, _BARE = 2.5, 0.1
_STILL = 0.05  # Fitted: in radians. A phase that varies less does not change.
_FEWEST = 4  # Derived: with fewer frames, a constant amplitude is too often chance.
_MOSTLY = 0.9  # Fitted: with a smaller share of live pixels, clipping distorts a small shift.
_WANDER = 1.5  # Fitted: cycles across the frame by which a ripple's frequency may wander.
_SIDEBANDS = 4  # Fitted: the sinusoids that may make up one ripple in one frame.
_PRESENT = 8.0  # Derived: noise has this many times its mean power at 1 frequency in 3000.
_GRATING = 4.0  # Fitted: a wave with this many times the ripple's amplitude is part of the scene.
_RIDGE = 8.0  # Fitted, on real frames: standard errors by which a ridge stands out.
_TINY = 1e-30
# Derived: the nearest frequencies that are clear of the main lobe of Hann's window.
_BESIDE = np.array([-5, -4, -3, 3, 4, 5])
_RING = np.array([(r, c) for r in range(-3, 4) for c in range(-3, 4) if 3 in (abs(r), abs(c))]).T


def find_ripples(frames: Sequence[Frame]) -> tuple[list[Array], list[Array]]:
    """The ripples and the row ripples, as a model holds them, in some frames of one place."""
    live = np.logical_and.reduce([live for _, live in frames])
    if not live.any():
        return [], []
    stack = np.array([values - values[live].mean() for values, _ in frames])
    changes = _Changes(stack, live)
    ripples = changes.ripples()
    if ripples:
        for values in stack:
            for ripple in ripples:
                values -= fit_ripple((values, live), ripple)
    ridges = (_Changes(stack, live) if ripples else changes).row_ripples()
    # Several peaks with one frequency along the rows are a ridge too. It takes in those on it.
    reach, found = _WANDER / live.shape[1], len(ridges)
    for number, ridge in enumerate([*ridges, *(np.array([each[1], 0]) for each in ripples)]):
        on = [each[2] for each in ripples if abs(each[1] - ridge[0]) < reach]
        if number >= found:
            if len(on) < _SIDEBANDS or ridge[0] * live.shape[1] < _SLOWEST:
                continue
            ridges.append(ridge)
        ridge[1] = math.hypot(ridge[1], *on)
        ripples = [each for each in ripples if abs(each[1] - ridge[0]) >= reach]
    return ripples, ridges[:MAX_RIPPLES]


def fit_ripple(frame: Frame, ripple: Array) -> Array | float:
    """The ripple as one frame has it: the sinusoids near its frequency that stand out."""
    values, live = frame
    taper, found = _taper(live), np.zeros_like(values)
    left = (values - np.sum(values * taper)) / ripple[2]
    around = (f + np.arange(-6, 7) / side for f, side in zip(ripple[:2], values.shape, strict=True))
    floor = np.median(np.abs(_transform(left * taper, *around)) ** 2) / math.log(2)
    for _ in range(_SIDEBANDS):
        tapered = (left - found) * taper
        frequency = _sharpened(tapered, ripple[:2], _WANDER)
        wave = _transform(tapered, *frequency[:, None])[0, 0]
        if abs(wave) ** 2 <= _PRESENT * floor:
            break
        # Least squares, in which the negative frequency matters near 0 and near Nyquist's.
        twice = _transform(taper, *2 * frequency[:, None])[0, 0]
        normal = [[1 + twice.real, twice.imag], [twice.imag, 1 - twice.real]]
        wave = complex(*np.linalg.lstsq(normal, [wave.real, wave.imag], rcond=1e-2)[0])
        if 2 * abs(wave) > _GRATING:
            break
        down, across = (_phasors(f, side) for f, side in zip(frequency, values.shape, strict=True))
        found += 2 * np.outer(wave.conjugate() * down, across).real
    return ripple[2] * (found - found[live].mean())


def fit_row_ripple(frame: Frame, ripple: Array) -> Array | float:
    """The row ripple of one frame: Wiener's estimate, from the power beside its frequency."""
    values, live = frame
    width = values.shape[1]
    taper = np.hanning(width + 2)[1:-1] * live
    total = np.maximum(taper.sum(axis=1, keepdims=True), width / 8)
    tapered = (
        (values - (values * taper).sum(axis=1, keepdims=True) / total) * taper / total / ripple[1]
    )
    frequency = _sharpened_across(tapered, ripple[0], _WANDER)
    spectra = fft.fft(tapered @ _phasors(frequency + np.r_[0, _BESIDE] / width, width).T, axis=0)
    power = ndimage.uniform_filter1d(np.abs(spectra) ** 2, _AROUND // 2, axis=0, mode="wrap")
    gain = np.maximum(1 - power[:, 1:].mean(axis=1) / (power[:, 0] + _TINY), 0)
    waves = fft.ifft(gain * spectra[:, 0])
    if 2 * np.linalg.norm(waves) > _GRATING * math.sqrt(len(waves)):
        return 0.0
    # At Nyquist's frequency, a wave and its mirror image are one.
    twice = 2 / (1 + abs(np.average(_phasors(2 * frequency, width), weights=taper.sum(axis=0))))
    return ripple[1] * twice * np.outer(waves.conj(), _phasors(frequency, width)).real


class _Changes:
    """How some frames differ from their mean."""

    def __init__(self, stack: Array, live: Mask) -> None:
        self._stack, self._live, self._taper = stack, live, _taper(live)
        self._scene = stack.mean(axis=0)
        self._changes = (stack - self._scene) * live
        self._tapered = (self._changes * self._taper).astype(np.float32)
        self._count = len(stack) - 1
        self._power = (np.abs(fft.rfft2(self._tapered)) ** 2).sum(axis=0) / self._count + _TINY

    def ripples(self) -> list[Array]:
        ripples, shifts = [], None
        for start, floor in _peaks(self._power, self._count, self._live.shape[1]):
            frequency, tapered = _sharpened(self._tapered, start, 1.0), self._stack * self._taper
            shifts = _shifts(tapered) if shifts is None else shifts
            waves = _transform(tapered, *frequency[:, None])[:, 0, 0]
            amplitude = 2 * math.sqrt(np.mean(np.abs(waves) ** 2))
            moved = np.exp(2j * np.pi * shifts @ frequency)
            ripple = np.array([*frequency, amplitude])
            if (
                _changes_by_itself(waves, moved, floor)
                or (np.abs(shifts).max() < 1 and self._creeps(ripple, waves, floor))
            ) and self._is_added(frequency, amplitude, floor):
                ripples.append(ripple)
        return ripples

    def row_ripples(self) -> list[Array]:
        rows, cols = self._live.shape
        floor = _beside(self._power)
        excess = self._power - floor
        # Derived: Hann's window leaves about half as many independent frequencies as rows.
        z = np.mean(excess / floor, axis=0) * math.sqrt(rows * self._count / 2)
        peaks = (z > _RIDGE) & (z == ndimage.maximum_filter1d(z, 5))
        ridges = []
        for col in np.flatnonzero(peaks[_SLOWEST:])[:MAX_RIPPLES] + _SLOWEST:
            steady = np.abs(fft.rfft2(self._scene * self._taper)) ** 2 + _TINY
            changing = excess[:, col].sum()
            if (
                len(self._stack) * (steady - _beside(steady))[:, col].sum() > _Z * changing
                or np.sort(excess[:, col])[-3:].sum() > 0.9 * changing  # One wave, turned down.
            ):
                continue
            frequency = _sharpened_across(self._tapered, col / cols, 1.0)
            amplitude = 2 * math.sqrt(
                changing / 1.5
            )  # Derived: the window is 1.5 frequencies wide.
            if self._is_added(np.array([frequency]), amplitude, float(np.median(floor[:, col]))):
                ridges.append(np.array([frequency, amplitude]))
        return ridges

    def _creeps(self, ripple: Array, waves: Complex, floor: float) -> bool:
        """Whether a wave only shifts a little, while the rest of the scene provably does not.

        The frames' changes are regressed on those that the same shifts of the scene would make.
        z-tests must then allow a slope of 0, and rule out one of 1.
        """
        count, live = len(waves), self._live
        phases = np.angle(waves / waves[0])
        if count < _FEWEST or not _STILL < phases.std() < 1 or not _turns_only(waves, floor):
            return False
        if live.mean() < _MOSTLY:
            return False
        along = ripple[:2] / (2 * np.pi * np.sum(ripple[:2] ** 2))  # Pixels for a radian.
        rest = np.array([values - fit_ripple((values, live), ripple) for values in self._stack])
        rest = ndimage.gaussian_filter(rest, 1, axes=(1, 2))
        slopes = np.tensordot(along, np.gradient(rest, axis=(1, 2)), 1) * live
        slope, phases = slopes.mean(axis=0), phases - phases.mean()
        moving = np.sum(phases**2) * (np.sum(slope**2) - slopes.var(axis=0, ddof=1).sum() / count)
        found = np.sum(np.tensordot(phases, rest, 1) * slope)
        sigma = math.sqrt(floor / np.sum(self._taper**2))
        error = sigma * np.linalg.norm(phases) * np.linalg.norm(ndimage.gaussian_filter(slope, 1))
        return bool(found < min(_Z * error, moving / 2, moving - _Z * error))

    def _is_added(self, frequency: Array, amplitude: float, floor: float) -> bool:
        """Whether a wave is as strong in the dark as in the bright, and in all four quarters.

        With only its frequency along the rows, each row has its own phase.
        """
        live, variance = self._live, floor / np.sum(self._taper**2)
        rest = self._stack[:, live].var() - variance - amplitude**2 / 2
        if amplitude**2 > max(_STRONGEST**2 * variance, 2 * rest / _BARE):
            return False
        period = min(1 / math.hypot(*frequency), min(live.shape) / 16)
        light = ndimage.gaussian_filter(self._scene, max(period / 2, 2))
        dim, bright, top = np.quantile(light[live], (1 / 3, 2 / 3, 0.95))
        low, right = (
            2 * at >= side for at, side in zip(np.indices(live.shape), live.shape, strict=True)
        )
        quarters = [low & right, low & ~right, ~low & right, ~low & ~right]
        for parts, ratio in (
            ([light <= dim, light >= bright, light >= top], _EVEN),
            (quarters, _SPREAD),
        ):
            sizes, errors = np.transpose(
                [
                    self._size(_taper(part & live), frequency, variance)
                    for part in parts
                    if (part & live).any()
                ]
            )
            if (sizes + _Z * errors).min() < ratio * (sizes - _Z * errors).max():
                return False
        return True

    def _size(self, taper: Array, frequency: Array, variance: float) -> tuple[float, float]:
        """The root of a wave's power under `taper`, and its error in noise of this `variance`."""
        waves = (self._changes * taper) @ _phasors(frequency[-1], taper.shape[1])
        weights = taper.sum(axis=1)
        if len(frequency) == 2:
            waves, weights = waves @ _phasors(frequency[0], len(taper)), weights.sum()
        noise, total = variance * np.sum(taper**2), np.sum(weights**2)
        size = math.sqrt(max(np.sum(np.abs(waves) ** 2) - self._count * noise, 0) / total)
        return size, math.sqrt(noise / 2 * np.max(weights**2)) / total


def _beside(power: Array) -> Array:
    """The mean power of the frequencies to the left and right of each."""
    kernel = np.isin(np.arange(-_BESIDE.max(), _BESIDE.max() + 1), _BESIDE) / len(_BESIDE)
    beside = ndimage.correlate1d(power, kernel, axis=1, mode="mirror")
    return np.maximum(ndimage.uniform_filter1d(beside, _AROUND // 2, axis=0, mode="wrap"), _TINY)


def _taper(live: Mask) -> Array:
    """Hann's window on the live pixels, with a sum of 1."""
    down, across = (np.hanning(side + 2)[1:-1] for side in live.shape)
    taper = np.outer(down, across) * live
    return taper / taper.sum()


def _phasors(frequencies: Array | float, side: int) -> Complex:
    return np.exp(-2j * np.pi * np.multiply.outer(frequencies, np.arange(side)))


def _transform(frames: NDArray[np.floating], down: Array, across: Array) -> Complex:
    """The Fourier transform of one frame or several, on a small grid of frequencies."""
    rows, cols = _phasors(down, frames.shape[-2]), _phasors(across, frames.shape[-1])
    return (rows.real @ frames + 1j * (rows.imag @ frames)) @ cols.T


def _sharpened(tapered: NDArray[np.floating], frequency: Array, reach: float) -> Array:
    """The frequency with the most power, within about `reach` cycles across the frame."""
    for _ in range(4):
        grid = frequency[:, None] + np.outer(
            reach / np.array(tapered.shape[-2:]), np.arange(-3, 4) / 3
        )
        power = (np.abs(_transform(tapered, *grid)) ** 2).reshape(-1, 7, 7).sum(axis=0)
        frequency, reach = grid[(0, 1), np.unravel_index(power.argmax(), power.shape)], reach / 5
    return frequency


def _sharpened_across(tapered: NDArray[np.floating], frequency: float, reach: float) -> float:
    """The same for the frequency along the rows, whatever their phases."""
    width = tapered.shape[-1]
    for _ in range(3):
        grid = frequency + reach / width * np.arange(-3, 4) / 3
        power = (np.abs(tapered.reshape(-1, width) @ _phasors(grid, width).T) ** 2).sum(axis=0)
        frequency, reach = grid[power.argmax()], reach / 5
    return frequency


def _peaks(power: Array, count: int, cols: int) -> list[tuple[Array, float]]:
    """The significant peaks in the mean of `count` periodograms, each with the power around it."""
    rows = len(power)
    # Geometric means ignore the peak itself. Row and column noise are ridges, which one follows.
    logs = np.log(power)
    floor = np.maximum(
        ndimage.uniform_filter1d(logs, _AROUND, 0, mode="wrap"),
        ndimage.uniform_filter1d(logs, _AROUND, 1, mode="mirror"),
    )
    floor = np.exp(floor + math.log(count) - special.digamma(count))
    limit = _SAFETY * special.gammainccinv(count, _CHANCE / power.size) / count
    # Fisher's limit for one periodogram too: a scene that moves has the same one in every frame.
    if not (high := power > max(limit, math.log(power.size / _CHANCE)) * floor).any():
        return []
    places = np.argwhere(
        high & (power == ndimage.maximum_filter(power, 3, mode=("wrap", "mirror")))
    )
    peaks = []
    for row, col in sorted(places.tolist(), key=lambda place: -power[tuple(place)]):
        cycles = (row + rows // 2) % rows - rows // 2
        mirrored = cycles < 0 and 2 * col % cols == 0 and 2 * row != rows
        # The spectrum of a scene falls steeply, so that any bump stands above the wider level.
        ring = power[(row + _RING[0]) % rows, np.minimum(np.abs(col + _RING[1]), cols // 2)]
        narrow = power[row, col] > limit * np.quantile(ring, 0.75)
        if math.hypot(cycles, col) >= _SLOWEST and narrow and not mirrored:
            level = float(
                min(floor[row, col], np.median(ring) * count / special.gammaincinv(count, 0.5))
            )
            peaks.append((np.array([cycles / rows, col / cols]), level))
    return peaks[:MAX_RIPPLES]


def _shifts(tapered: Array) -> Array:
    """How far each frame's scene lies from the first's, by phase correlation; 0 if unclear.

    Only the lower quarter of the frequencies counts, and all alike, so a ripple has no say.
    """
    spectra = fft.rfft2(tapered)
    shape = np.array(tapered.shape[1:])
    low = np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])) < 0.125
    shifts = np.zeros((len(tapered), 2))
    for shift, spectrum in zip(shifts[1:], spectra[1:], strict=True):
        match = fft.irfft2(low * np.exp(1j * np.angle(spectrum * spectra[0].conj())), shape)
        best = np.array(np.unravel_index(match.argmax(), match.shape))
        if match.max() > 2 * _Z * match.std():
            for axis, step in enumerate(np.eye(2, dtype=int)):
                before, at, after = (match[tuple((best + n * step) % shape)] for n in (-1, 0, 1))
                shift[axis] = (after - before) / (4 * at - 2 * before - 2 * after)
            shift += (best + shape // 2) % shape - shape // 2
    return shifts


def _turns_only(waves: Complex, floor: float) -> bool:
    """Whether complex amplitudes change in phase alone, as they cannot beside a steady part."""
    return bool(np.abs(waves).var(ddof=1) < waves.var(ddof=1) / 16 + _Z * floor)


def _changes_by_itself(waves: Complex, moved: Complex, floor: float) -> bool:
    """Whether the frames' complex amplitudes have no steady part, still or `moved` with the scene.

    This is an F-test of their mean. Random phases can agree by chance, so where only the phase
    changes, which a steady part would not allow, it takes strong evidence.
    """
    count, change = len(waves), waves.var(ddof=1)
    if (waves * moved).var(ddof=1) < change / 2:
        return False
    if np.exp(1j * np.angle(waves)).var() < _STILL**2:  # A grating that flickers or bleaches.
        return False
    limit = special.fdtri(2, 2 * count - 2, 0.999 if _turns_only(waves, floor) else 0.9)
    return bool(count * abs(waves.mean()) ** 2 < limit * change)
