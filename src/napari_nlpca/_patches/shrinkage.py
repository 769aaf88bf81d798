"""Filters on runs of coefficients (see `pca.Bands`). Each works in place, on 16 bands at once."""

from __future__ import annotations

from .compiler import kernel
from .lanes import (
    WIDTH,
    Floats,
    Integers,
    absolute,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
    zeros,
)


@kernel
def scale(coefficients: Floats, bounds: Integers, gains: Floats) -> None:
    """Multiply each band by its entry in `gains` (runs, 16)."""
    for run in range(len(bounds) - 1):
        for n in range(bounds[run], bounds[run + 1]):
            store(coefficients, (n, 0), load(coefficients, (n, 0)) * load(gains, (run, 0)))


@kernel
def guided_wiener(
    coefficients: Floats, pilot: Floats, bounds: Integers, variances: Floats, own: float
) -> None:
    """Scale each coefficient by the Wiener gain for noise of variance 1.

    The signal's power is the square of the `pilot`'s coefficient, with the weight `own`, and the
    band's entry in `variances` with the rest.
    """
    for run in range(len(bounds) - 1):
        usual = load(variances, (run, 0)) * (1 - own)
        for n in range(bounds[run], bounds[run + 1]):
            power = load(pilot, (n, 0)) * load(pilot, (n, 0)) * own + usual
            store(coefficients, (n, 0), load(coefficients, (n, 0)) * power / (power + 1))


@kernel
def local_wiener(
    coefficients: Floats,
    bounds: Integers,
    half_widths: Integers,
    confidence: float,
    jump: float,
    polynomial: Floats,
) -> None:
    """Scale each coefficient by a gain that follows the power around it, for noise of variance 1.

    The power is the mean square in the widest of the rising `half_widths` whose mean, give or take
    `confidence` standard errors, agrees with those of all narrower windows (the ICI rule). Windows
    are cut at the ends of the run. With g = min(1 / power, 1), the gain is 1 - g from `jump` up,
    and below it `polynomial` (highest power first) of g.
    """
    reach = half_widths[-1]
    longest = 0
    for run in range(len(bounds) - 1):
        longest = max(longest, bounds[run + 1] - bounds[run])
    rows = longest + 2 * reach
    noisy = zeros(rows * WIDTH).reshape(rows, WIDTH)
    shares, errors = zeros(2 * reach + 2), zeros(2 * reach + 2)
    for count in range(1, 2 * reach + 2):
        shares[count], errors[count] = 1 / count, confidence / count**0.5

    for run in range(len(bounds) - 1):
        start, length = bounds[run], bounds[run + 1] - bounds[run]
        for n in range(length + reach):
            store(
                noisy,
                (reach + n, 0),
                load(coefficients, (start + n, 0)) if n < length else splat(0),
            )
        for n in range(length):
            own = load(noisy, (reach + n, 0))
            sums, squares, power, covered = own, own * own, own * own, 0
            lower, upper = splat(-3e38), splat(3e38)
            for half in half_widths:
                for h in range(covered + 1, half + 1):
                    before, after = load(noisy, (reach + n - h, 0)), load(noisy, (reach + n + h, 0))
                    sums += before + after
                    squares += before * before + after * after
                covered = half
                count = min(n, half) + min(length - 1 - n, half) + 1
                lower = maximum(sums * shares[count] - errors[count], lower)
                upper = minimum(sums * shares[count] + errors[count], upper)
                power = where(lower <= upper, squares * shares[count], power)
            g, gain = splat(1) / maximum(power, 1), splat(0)
            for term in polynomial:
                gain = gain * g + term
            store(coefficients, (start + n, 0), own * where(g < jump, gain, splat(1) - g))


@kernel
def soft_threshold(coefficients: Floats, bounds: Integers, noise: Floats, constant: float) -> None:
    """Shrink each band toward its median by `constant` x noise variance / signal deviation.

    `noise` holds the noise variance of each run. The signal's variance is the band's mean square
    about its median, less the noise's.
    """
    for run in range(len(bounds) - 1):
        start, stop = bounds[run], bounds[run + 1]
        mean = variance = splat(0)
        for n in range(start, stop):
            mean += load(coefficients, (n, 0))
        mean /= stop - start
        for n in range(start, stop):
            step = load(coefficients, (n, 0)) - mean
            variance += step * step
        variance /= stop - start
        # A median lies within one standard deviation of the mean: bisect to 1/256 of that. Lower
        # and upper medians are found side by side.
        lower = upper = mean
        step = sqrt(variance)
        for _ in range(8):
            below_lower = below_upper = splat(0)
            for n in range(start, stop):
                value = load(coefficients, (n, 0))
                below_lower = where(value < lower, below_lower + 1, below_lower)
                below_upper = where(value < upper, below_upper + 1, below_upper)
            step *= 0.5
            lower = where(below_lower > (stop - start - 1) // 2, lower - step, lower + step)
            upper = where(below_upper > (stop - start) // 2, upper - step, upper + step)
        median = (lower + upper) * 0.5
        signal = variance + (median - mean) * (median - mean) - noise[run]
        threshold = splat(constant * noise[run]) / sqrt(maximum(signal, 1e-30))
        for n in range(start, stop):
            step = load(coefficients, (n, 0)) - median
            kept = maximum(absolute(step) - threshold, 0)
            store(coefficients, (n, 0), where(step < 0, median - kept, median + kept))
