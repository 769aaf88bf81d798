"""Row noise: an offset that each row has to itself, drawn anew in every frame.

A frame is reduced to the means of short segments of its rows, and these are split into octaves
of vertical frequency. Row noise is what all the segments of a row have in common. Column noise is
the same in the transposed frame.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, special

from napari_nlpca._estimation.blanks import Mask
from napari_nlpca._noise.model import OCTAVES

Array = NDArray[np.float64]
#: A frame with its blanks filled in, and where it holds measurements.
Frame = tuple[Array, Mask]

#: Derived: with fewer rows or columns, no correlation reaches `_FOUND`.
SMALLEST = 32
_SEGMENT, _FEWEST_SEGMENTS = 16, 6  # Fitted, on simulated frames: pixels in one, and their number.
_WINDOW = 6  # Fitted likewise: a local variance is taken over this many periods of its octave.
_FOUND = 4.5  # Derived: standard errors, for a false alarm in one image of 100,000.
_LINE = 4.0  # Derived: sigmas that the noise reaches in one row of 16,000.
_BUSY = 2.5  # Derived: noise has this many times its mean power in 1% of the windows.
_EVEN = 0.25  # Fitted: each quarter of the rows shows at least this share of the variance.
_CHANCE = 0.01  # That noise passes for a grating, and stays in the frame.
_MOST_GRATINGS = 16
_FINER = 8  # Frequencies and shifts are sought on a grid this much finer than the data's.
_TINY = 1e-30


def find_row_noise(groups: Sequence[Sequence[Frame]]) -> Array | None:
    """For each octave, the sigma of white row noise that would be as strong. None without any.

    Each group is two frames of one place, of which only the difference counts, or a lone frame.
    The left and the right third of the rows share row noise and little else, so its variance is
    their covariance. That is taken robustly both over rows and over frequencies, so that neither
    lines nor gratings add to it.
    """
    thirds = [_thirds(group) for group in groups]
    bands = np.concatenate(thirds, axis=-1)  # (side, octave, row)
    if np.count_nonzero(np.isfinite(bands[:, 0]).all(axis=0)) < SMALLEST:
        return None
    rows = thirds[0].shape[-1]
    white = _white_variances(rows)
    variances = np.zeros(OCTAVES)
    for octave, gains in enumerate(_filters(rows)):
        inside = gains > gains.max() / 2
        spectra = [
            fft.dct(np.nan_to_num(third[:, octave]), norm="ortho")[:, inside] / gains[inside]
            for third in thirds
        ]
        pair = bands[:, octave]
        over_rows, over_frequencies = _covariance(pair), _covariance(np.hstack(spectra))
        live = np.isfinite(pair).all(axis=0).mean()
        variance = min(over_rows[0] / white[octave], over_frequencies[0] / live)
        error = 1 / math.sqrt(live * np.count_nonzero(inside) * len(groups))
        if octave == 0:
            quarters = zip(*(np.array_split(t[:, 0], 4, axis=1) for t in thirds), strict=True)
            least = min(_covariance(np.hstack(quarter), np.inf)[0] for quarter in quarters)
            agreement = min(over_rows[1], over_frequencies[1])
            if agreement < math.tanh(_FOUND * error) or least < _EVEN * over_rows[0]:
                return None
            variances[:] = variance
        elif (agreement := min(over_rows[1], over_frequencies[1])) > math.tanh(_FOUND * error):
            # The scene changes most at coarse scales, so more than white noise needs proof.
            variances[octave:] = max(variances[octave], variance * (1 - 2 * error / agreement))
    return np.sqrt(variances)


def row_offsets(frame: Frame, sigmas: Array, steady: Array | None = None) -> Array:
    """The row noise of one frame: Wiener's estimate, which spares what is too strong to be noise.

    `steady` is a profile that belongs to the scene, as far as this frame shows it.
    """
    unit = sigmas.max()
    common, error = _common(frame[0] / unit, frame[1])
    noise = _variances(sigmas / unit, common.shape[1])
    if steady is not None:
        common -= _shown(_octaves(steady / unit), common, noise + error)
    common -= _octaves(_lines(common, noise + error))
    offsets = (common * noise / (noise + error + _excess(common, noise + error))).sum(axis=0)
    return unit * (offsets - np.average(offsets, weights=frame[1].mean(axis=1)))


def scene_lines(frame: Frame, sigmas: Array) -> Array:
    """The profile of the lines and gratings in one frame that row noise does not explain."""
    unit = sigmas.max()
    common, error = _common(frame[0] / unit, frame[1])
    return unit * _lines(common, _variances(sigmas / unit, common.shape[1]) + error)


def steady_profile(frames: Iterable[Frame], sigmas: Array) -> Array | None:
    """The lines that run across all these frames alike. None if they have no more than chance."""
    unit = sigmas.max()
    commons = np.array([_common(values / unit, live)[0] for values, live in frames])
    if len(commons) < 2:
        return None
    mean, changing = commons.mean(axis=0), commons.var(axis=0, ddof=1).mean(axis=1, keepdims=True)
    noise = np.maximum(changing, _variances(sigmas / unit, mean.shape[1])) / len(commons) + _TINY
    lines = _lines(mean, noise)
    mean -= _octaves(lines)
    excess = _excess(mean, noise)
    profile = lines + (mean * excess / (excess + noise)).sum(axis=0)
    return unit * profile if profile.any() else None


@functools.lru_cache(maxsize=16)
def _filters(rows: int) -> Array:
    """Gains (octave, frequency) for a cosine transform. They add up to 1, but at its very start."""
    cutoffs = 0.25 / 2.0 ** np.arange(OCTAVES)
    below = np.exp(-((np.arange(rows) / (2 * rows) / cutoffs[:, None]) ** 4))
    return -np.diff(below, axis=0, prepend=1)


def _white_variances(rows: int) -> Array:
    return (_filters(rows) ** 2).mean(axis=1)


def _variances(sigmas: Array, rows: int) -> Array:
    return (sigmas**2 * _white_variances(rows))[:, None]


def _octaves(lines: Array) -> Array:
    """(..., row) split into (octave, ..., row)."""
    gains = _filters(lines.shape[-1]).reshape(OCTAVES, *[1] * (lines.ndim - 1), -1)
    return fft.idct(gains * fft.dct(lines))


def _segments(values: NDArray[np.generic]) -> Array:
    """The means (segment, row) of equal parts of each row."""
    width = values.shape[1]
    count = min(max(width // _SEGMENT, _FEWEST_SEGMENTS), width)
    edges = np.linspace(0, width, count + 1).astype(int)
    return (np.add.reduceat(values, edges[:-1], axis=1, dtype=float) / np.diff(edges)).T


def _local_power(bands: Array) -> Array:
    return np.array(
        [
            ndimage.gaussian_filter1d(band**2, _WINDOW * 2**octave / 2, truncate=2.5)
            for octave, band in enumerate(bands)
        ]
    )


def _weights(bands: Array, live: Array) -> Array:
    """The inverse local variance of (octave, segment, row), and nothing where it is blank."""
    power = ndimage.correlate1d(_local_power(bands), [1 / 6, 2 / 3, 1 / 6], axis=1)
    # A filled pixel has the offset of another row.
    return live**4 / (power + 1e-3 * np.median(power, axis=(1, 2), keepdims=True) + _TINY)


def _common(values: Array, live: Mask) -> tuple[Array, Array]:
    """What the segments of a row share, as (octave, row), and the variance of its error.

    Segments count by how quiet they are, so the background speaks for the row.
    """
    bands, share = _octaves(_segments(values)), _segments(live)
    weights = _weights(bands, share)
    for _ in range(2):
        total = weights.sum(axis=1, keepdims=True) + _TINY
        own = bands - (weights * bands).sum(axis=1, keepdims=True) / total
        # A segment that outweighs the rest is close to their mean for that reason alone.
        weights = _weights(own / np.sqrt(1.001 - weights / total), share)
    total = weights.sum(axis=1) + _TINY
    own *= np.sqrt(weights)
    # Segments of a scene are correlated, which leaves fewer independent ones.
    alike = (own[:, 1:] * own[:, :-1]).sum(axis=(1, 2)) / ((own**2).sum(axis=(1, 2)) + _TINY)
    alike = alike.clip(0, 0.9)[:, None]
    return (weights * bands).sum(axis=1) / total, (1 + alike) / (1 - alike) / total


def _thirds(group: Sequence[Frame]) -> Array:
    """The offsets (side, octave, row) in the outer thirds of a frame or of a pair's difference."""
    live = _segments(np.logical_and.reduce([live for _, live in group]))
    first, *others = (_segments(values) for values, _ in group)
    if others:
        first = (first - _aligned(others[0], first)) / math.sqrt(2)
    bands = _octaves(first)
    weights = _weights(bands, live)
    lit = np.flatnonzero(live.any(axis=1))
    third = max(len(lit) // 3, 1)
    sides = []
    for side in (lit[:third], lit[-third:]):
        mean = (weights * bands)[:, side].sum(axis=1) / (weights[:, side].sum(axis=1) + _TINY)
        sides.append(np.where((live[side] > 0.5).any(axis=0) & (len(lit) > 2), mean, np.nan))
    return np.array(sides)


def _aligned(segments: Array, target: Array) -> Array:
    """`segments` moved up or down onto `target`, if they clearly show the same fine lines."""
    rows = target.shape[1]
    ours, theirs = (
        fft.rfft(_octaves(each.mean(axis=0))[0], 2 * rows) for each in (segments, target)
    )
    match = _FINER * rows * fft.irfft(theirs * ours.conj(), 2 * rows * _FINER)
    best = int(match.argmax())
    if match[best] <= _FOUND * math.sqrt(2 / rows) * np.linalg.norm(ours) * np.linalg.norm(theirs):
        return segments
    mirrored = fft.rfft(np.hstack([segments, segments[:, ::-1]]))
    return fft.irfft(ndimage.fourier_shift(mirrored, (0, best / _FINER), 2 * rows))[:, :rows]


def _covariance(pair: Array, otherwise: float = 0.0) -> tuple[float, float]:
    """The robust covariance and correlation of two series with a mean of 0.

    After Gnanadesikan and Kettenring 1972 (doi:10.2307/2528963), from the spreads of their sum and
    their difference. Each spread leaves out the largest quarter.
    """
    pair = pair[:, np.isfinite(pair).all(axis=0)]

    def variance(series: Array) -> float:
        # Derived: the smallest three quarters of normal noise have 0.3685 of its mean square.
        return float(np.sort(series**2)[: len(series) * 3 // 4].mean() / 0.3685)

    if pair.shape[1] < 2 or not all(spreads := [math.sqrt(variance(each)) for each in pair]):
        return otherwise, 0.0
    left, right = pair[0] / spreads[0], pair[1] / spreads[1]
    together, apart = variance(left + right), variance(left - right)
    correlation = (together - apart) / (together + apart + _TINY)
    return correlation * spreads[0] * spreads[1], correlation


def _shown(known: Array, bands: Array, noise: Array) -> Array:
    """As much of each `known` octave as `bands` hold: lines bleach, and other images have none."""
    match, power = ((known * each / noise).sum(axis=1) + _TINY for each in (bands, known))
    fine, error = match[:2].sum() / power[:2].sum(), 1 / math.sqrt(power[:2].sum())
    if fine < _LINE * error < 1 - fine:  # Coarse octaves may match by the rest of the scene.
        return np.zeros_like(known)
    return known * (match / power).clip(0, 2)[:, None]


def _lines(bands: Array, noise: Array) -> Array:
    """The single lines and the gratings in a profile, whose octaves have `noise` as variances."""
    rows = bands.shape[1]
    gains = _filters(rows)
    levels = np.median(noise, axis=1) / _white_variances(rows)
    density = levels @ gains + levels[-1] * (1 - gains.sum(axis=0))
    profile = bands.sum(axis=0)
    # Strong lines go first, as they would raise the whole periodogram.
    gratings = _gratings(profile - _single_lines(profile, density, 2 * _LINE), density)
    return gratings + _single_lines(profile - gratings, density, _LINE)


def _single_lines(profile: Array, density: Array, sigmas: float) -> Array:
    """The rows that stand out by so many `sigmas`, alone or with the next few."""
    heights = profile - ndimage.median_filter(profile, 15, mode="mirror")
    lines = np.zeros_like(profile)
    for width in (1, 2, 4):
        means = ndimage.uniform_filter1d(heights - lines, width)
        # Derived: the median size of normal noise is 0.6745 sigma.
        sigma = max(
            math.sqrt(density[len(density) // 2 // width] / width), np.median(abs(means)) / 0.6745
        )
        found = (
            ndimage.maximum_filter1d(np.abs(means), width, origin=width % 2 - 1) > sigmas * sigma
        )
        lines[found] = heights[found]
    return lines


def _gratings(profile: Array, density: Array) -> Array:
    """The sinusoids that pass Fisher's test of a periodogram's peak, alone or as harmonics."""
    rows = len(profile)
    frequencies = fft.rfftfreq(_FINER * rows)
    expected = rows * np.interp(frequencies, np.arange(rows) / (2 * rows), density)
    left, limit = profile.copy(), math.log(rows / _CHANCE)
    for turn in range(_MOST_GRATINGS):
        ratios = np.abs(fft.rfft(left, _FINER * rows)) ** 2 / expected
        # Lines at uneven distances raise all frequencies alike.
        ratios /= max(np.median(ratios) / math.log(2), 1)
        found = _harmonics(np.minimum(ratios, limit), rows) if turn == 0 else np.empty(0)
        if not found.size:
            if ratios.max() < limit:
                break
            found = frequencies[[ratios.argmax()]]
        phases = 2 * np.pi * np.outer(np.arange(rows), found)
        waves = np.c_[np.cos(phases), np.sin(phases)]
        left -= waves @ np.linalg.lstsq(waves, left, rcond=1e-3)[0]
    return profile - left


def _harmonics(ratios: Array, rows: int) -> Array:
    """The frequencies of evenly spaced lines, if their powers over the noise's add up to enough."""
    step, longest = 1 + 1 / (2 * rows), min(rows / 4, 2.0 ** (OCTAVES + 1))
    periods = 6 * step ** np.arange(max(math.log(longest / 6, step), 1))
    frequencies = np.arange(1, longest // 2 + 1) / periods[:, None]
    inside = frequencies <= 0.5
    places = (np.minimum(frequencies, 0.5) * _FINER * rows).round().astype(int)
    # The coarse octaves hold much of any scene, and one strong sinusoid proves no others.
    counted = inside & (frequencies > 1 / 16)
    powers = ratios[places] * counted
    chances = special.gammaincc(counted.sum(axis=1), powers.sum(axis=1) - powers.max(axis=1))
    best = chances.argmin()
    return frequencies[best, inside[best] & (chances[best] < _CHANCE / len(periods))]


def _excess(bands: Array, noise: Array) -> Array:
    """The power (octave, row) beyond what the noise explains, nearby or over the whole octave."""
    ratios = bands**2 / noise
    count = bands.shape[1] / 2.0 ** np.arange(1, OCTAVES + 1)[:, None]
    overall = np.median(ratios, axis=1, keepdims=True) / 0.6745**2
    # Derived: the median of n squares has a relative error of 2.3 / sqrt(n).
    overall = np.where(overall > 1 + 3 * 2.3 / np.sqrt(count), overall - 1, 0)
    return np.maximum(_local_power(bands) - _BUSY * noise, overall * noise)
