"""Fit the noise estimator's two networks on simulated frames.

    python -m benchmarks.fit_estimator spectrum     then
    python -m benchmarks.fit_estimator field        which uses the first
    python -m benchmarks.fit_estimator thresholds   prints what the limits of the tests are set by
    python -m benchmarks.fit_estimator constants    scans those of the noise level function

Each of the first two takes about a quarter of an hour on one core, and overwrites its weights in
the package. Fit again after any change to the simulator or to what a network is shown. A tenth of
the frames is held out, and its loss is printed beside that of the rest.
"""

import argparse
import collections
import dataclasses
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import ndimage

from benchmarks import simulator
from napari_nlpca._estimation import estimate, field, level_function, spectrum, variance
from napari_nlpca._estimation.estimate import first_fit
from napari_nlpca._estimation.network import Network
from napari_nlpca._estimation.periodogram import Cells, smoothed
from napari_nlpca._estimation.scene import Scene

WIDTH = 48
CELLS = 64  # of each frame
BATCH = 32
CONSTANTS = {
    variance: ("_BINS", "_FEWEST_IN_A_BIN", "_ALWAYS", "_STRONGEST", "_LEAK", "_STRONG"),
    level_function: ("CLOSE", "POOR", "_PATTERN"),
}


def simulated(seeds):
    """Each frame's `Scene`, and the cells of its noise alone."""
    for seed in seeds:
        frame, noise = simulator.record(seed)
        scene = Scene.of([frame])
        if scene is not None and scene.cells is not None and noise.any():
            yield seed, scene, Cells.of(noise[None] / scene.sample.scale)


def true_spectrum(noise, rough, valid):
    """Where the noise is uneven, the noisier a place the more it counts."""
    power = noise.power / rough[..., None]
    strength = smoothed(power.mean(axis=-1), 2.0)[valid]
    weights = np.sqrt(strength + 1e-4 * strength.mean())
    shape = (1 / weights) @ power[valid] / weights.sum()
    return spectrum.floored(
        spectrum.fold(shape) * np.exp(np.average(np.log(weights**2), weights=weights))
    )


def spectrum_examples(seeds):
    for _, scene, noise in simulated(seeds):
        rough = scene.cells.mean_of(scene.rough_variance)
        signs, start = spectrum.features(scene.cells, rough)
        yield signs, (true_spectrum(noise, rough, scene.cells.valid) - start).ravel()


def laplace(error, log_scale):
    """Laplace's likelihood, whose best guess is a median: noise or texture, not half of each.

    Its gradients are weighted by the root of the scale, or the fit gives up on hard frames (Seitzer
    et al. 2022, doi:10.48550/arXiv.2203.09168).
    """
    size, scale = np.hypot(error, 0.02), np.exp(log_scale)
    return size / scale + log_scale, error / size / scale**0.5, (1 - size / scale) * scale**0.5


def spectrum_loss(outputs, truth):
    loss, *gradient = laplace(outputs[..., 0] - truth, outputs[..., 1])
    return loss.mean(), np.stack(gradient, axis=-1)


def field_examples(seeds):
    for seed, scene, noise in simulated(seeds):
        rng = np.random.default_rng([seed, 1])
        if (fit := first_fit(scene, "gaussian" if rng.random() < 0.12 else "auto")) is None:
            continue
        expected = field.Expected.of(
            fit.model, scene.cells, scene.sample.centre, scene.sample.scale
        )
        if rng.random() < 0.25:  # as if the model were that of another frame of the stack
            factor = np.float32(np.exp(rng.normal(0, 0.6)))
            expected = dataclasses.replace(
                expected, variance=factor * expected.variance, floor=factor * expected.floor
            )
        seen = field.features(scene.cells, expected)
        ratios = expected.ratios(noise)
        bands, sectors = np.split(ratios, [len(field.BANDS)], axis=-1)
        places = tuple(np.argwhere(scene.cells.valid)[rng.choice(scene.cells.valid.sum(), CELLS)].T)
        yield (
            seen.signs[places],
            (np.log(np.maximum(smoothed(bands, 0.8), 0.01)) - seen.start)[places],
            (sectors / smoothed(sectors.mean(axis=-1, keepdims=True), 0.5))[places],
            seen.profiles[places],
            expected.audible[None],
        )


def field_loss(outputs, bands, sectors, profiles, audible):
    """Laplace's likelihood for the bands, and Whittle's for the directions."""
    logs, log_scales, gates = np.split(outputs, 3, axis=-1)
    by_band, *band_gradients = (audible * part for part in laplace(logs - bands, log_scales))
    directions = field.directed(gates, profiles)
    ratio = np.minimum(sectors * np.exp(-directions), 5)
    gradient = 1 - ratio - np.mean(1 - ratio, axis=-1, keepdims=True) * np.exp(directions)
    gate_gradient = np.einsum("...d,...pd->...p", gradient, profiles)
    loss = by_band.mean() + np.mean(ratio + directions)
    return loss, np.concatenate([*band_gradients, gate_gradient], axis=-1)


def gradients(network, signs, layers, gradient):
    """Back-propagation, from the `gradient` of the loss at the outputs."""

    def through(inputs, weights, gradient):
        flat = gradient.reshape(-1, gradient.shape[-1])
        own = np.vstack([inputs.reshape(len(flat), -1).T @ flat, flat.sum(axis=0)])
        return own, (flat @ weights[:-1].T).reshape(inputs.shape)

    one, two, three, _ = layers
    last, gradient = through(three, network.last, gradient)
    third, gradient = through(two, network.third, gradient * (three > 0))
    gradient *= two > 0
    context = one.mean(axis=1).T @ gradient.sum(axis=1)
    pooled = gradient.mean(axis=1, keepdims=True) @ network.context.T
    second, gradient = through(one, network.second, gradient)
    first, _ = through(signs, network.first, (gradient + pooled) * (one > 0))
    return first, context, second, third, last


def fit(examples, loss, outputs, epochs):
    """Adam with decoupled weight decay, and a rate that falls to zero."""
    rng = np.random.default_rng(0)
    columns = [np.array(column, np.float32) for column in zip(*examples, strict=True)]
    held, count = len(columns[0]) // 10, columns[0].shape[-1]
    centre, spread = columns[0].mean(axis=(0, 1)), columns[0].std(axis=(0, 1)) + 0.05
    columns[0] = (columns[0] - centre) / spread
    shapes = (count + 1, WIDTH), (WIDTH, WIDTH), *[(WIDTH + 1, WIDTH)] * 2, (WIDTH + 1, outputs)
    network = Network(*(rng.normal(0, n**-0.5, (n, m)).astype(np.float32) for n, m in shapes))
    network.last[:] *= 0.1
    moments = [np.zeros((2, *weights.shape), np.float32) for weights in network]
    batches = (len(columns[0]) - held) // BATCH
    for epoch in range(epochs):
        order, losses = held + rng.permutation(len(columns[0]) - held), []
        for batch in range(batches):
            signs, *truth = (column[order[batch * BATCH :][:BATCH]] for column in columns)
            layers = network.layers(signs)
            value, gradient = loss(layers[-1], *truth)
            losses.append(value)
            step = epoch * batches + batch + 1
            rate = 5e-3 * min(step / 300, 1 - step / (epochs * batches))
            changes = gradients(network, signs, layers, np.clip(gradient, -10, 10))
            for weights, change, (mean, square) in zip(network, changes, moments, strict=True):
                mean += 0.1 * (change - mean)
                square += 0.01 * (change**2 - square)
                weights -= rate * (mean / (np.sqrt(square) + 1e-6) + 0.06 * weights)
        if epoch % 10 == 9:
            signs, *truth = (column[:held] for column in columns)
            unseen = loss(network(signs), *truth)[0]
            print(f"{epoch + 1}: {np.mean(losses):.4f}, held out {unseen:.4f}")
    first = network.first[:-1] / spread[:, None]
    return network._replace(first=np.vstack([first, network.first[-1] - centre @ first]))


def thresholds(seeds):
    """How the tests' statistics spread where the simpler model is true, and where it is not."""
    found = collections.defaultdict(list)
    for _, scene, noise in simulated(seeds):
        if (fit := first_fit(scene, "auto")) is None:
            continue
        cells = scene.cells
        truth = true_spectrum(noise, cells.mean_of(scene.rough_variance), cells.valid)
        colour = ndimage.gaussian_filter(truth, 1.0, mode="mirror").std()
        found["_DEPARTURE", colour > 0.07].append(scene.spectrum().departure(None))
        expected = field.Expected.of(fit.model, cells, scene.sample.centre, scene.sample.scale)
        true = np.log(smoothed(expected.ratios(noise), 4.0))[cells.valid]
        bands, directions = np.split(true, [len(field.BANDS)], axis=-1)
        strength = bands @ expected.weights
        colours = (bands - strength[:, None]) * expected.audible
        truths = strength, colours, directions - directions.mean(axis=-1, keepdims=True)
        names = "_UNEVEN", "_COLOURED", "_DIRECTED"
        for name, part, actual in zip(names, field.parts(cells, expected), truths, strict=True):
            differs = np.sqrt(np.mean(actual**2)) > 0.1
            found[name, differs].append(np.sqrt(np.mean(part[cells.valid] ** 2)))
    print("Percentiles 25, 50, 75 and 95. A test's limits lie between those of its two rows.")
    for (name, differs), values in sorted(found.items()):
        quantiles = np.percentile(values, (25, 50, 75, 95)).round(3)
        print(f"{name:11}{'differs' if differs else 'holds':8}{len(values):5} frames  {quantiles}")


def constants(seeds):
    """The error of the noise level function with each of its constants lower and higher."""
    frames = [(scene, noise, estimate._correlation(scene)) for _, scene, noise in simulated(seeds)]

    def error():
        errors = []
        for scene, noise, finding in frames:
            with mock.patch.object(estimate, "_correlation", return_value=finding):
                fit = first_fit(scene, "auto")
            if fit is not None:
                units = scene.sample.centre, scene.sample.scale
                expected = field.Expected.of(fit.model, scene.cells, *units)
                ratios = smoothed(expected.strength(noise), 1.5)[scene.cells.valid]
                errors.append(np.minimum(np.abs(np.log(ratios)), 1).mean())
        return np.mean(errors)

    print(f"Mean error of the log variance: {error():.4f}. With each constant times 0.7 and 1.4:")
    for module, names in CONSTANTS.items():
        for name in names:
            value, errors = getattr(module, name), []
            for factor in (0.7, 1.4):
                with mock.patch.object(module, name, type(value)(value * factor)):
                    errors.append(error())
            print(f"{name:18}{value:6g}  {errors[0]:.4f} {errors[1]:.4f}", flush=True)


def save(name, network):
    weights = {layer: values.astype(np.float16) for layer, values in network._asdict().items()}
    np.savez_compressed(Path(field.__file__).with_name(f"{name}.npz"), **weights)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=("spectrum", "field", "thresholds", "constants"))
    options = parser.parse_args()
    if options.part == "spectrum":
        save("spectrum", fit(spectrum_examples(range(20000)), spectrum_loss, 2, epochs=40))
    elif options.part == "field":
        save(
            "field", fit(field_examples(range(15000)), field_loss, 3 * len(field.BANDS), epochs=30)
        )
    elif options.part == "thresholds":
        thresholds(range(20000, 20500))
    else:
        constants(range(21000, 21150))


if __name__ == "__main__":
    main()
