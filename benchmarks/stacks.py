"""Denoising frames together: ``python -m benchmarks.stacks DATA [--only SECTION] [--peers]``.

Everything is blind, with ACVA. A simulated stack's PSNR has its truth's range as the peak.
`bm3d` and `bm4d` take minutes, so they run only with ``--peers``; they are given the true noise.
"""

import time
import warnings

import imageio.v3 as iio
import numpy as np
import tifffile
from scipy import ndimage

import napari_nlpca as nl
from benchmarks import simulated_stacks as simulated
from benchmarks.classic import header, parser, row
from napari_nlpca._stacks.gain import held_out_gain
from napari_nlpca._stacks.plan import Plan
from napari_nlpca._stacks.settings import Settings


def psnr(truth, image, peak=None):
    return nl.metrics.psnr(truth, image, data_range=peak or float(np.ptp(truth)))


def blurs(noisy):
    for depth in (0, 0.7, 1.4, 2.8, 5.6):
        for width in 0.5 * 1.3 ** np.arange(7):
            yield ndimage.gaussian_filter(noisy.astype(np.float32), (depth, width, width))


def by_bm4d(counts):
    import bm4d

    stable = bm4d.bm4d(2 * np.sqrt(counts + 3 / 8), 1.0).clip(1.2247)
    return stable**2 / 4 + 0.306 / stable - 1.375 / stable**2 + 0.765 / stable**3 - 1 / 8


def timed(work):
    """The result, and the seconds on the clock and of the processor."""
    clock, processor = time.perf_counter(), time.process_time()
    return work(), time.perf_counter() - clock, time.process_time() - processor


def quality(arguments):
    rng = np.random.default_rng(arguments.seed)
    calcium = simulated.firing_cells(rng)[0]
    columns = "Best 3-D blur", "Frame by frame", "`fast`", "`balanced`"
    header("Simulated stack", "`joint`", *columns, *["`bm4d`"] * arguments.peers)
    for name, joint, truth in [
        ("Volume, 32 planes", "Z", simulated.volume(rng)),
        ("Calcium movie, 300 frames", "T", calcium),
        ("The same, with motion", "T", simulated.shaken(rng, calcium)),
        ("Diffusing particles, 48 frames", "T", simulated.particles(rng)),
        ("24 spectral channels", "C", simulated.spectral(rng)),
    ]:
        noisy = rng.poisson(truth)
        results = [nl.denoise(noisy, axes=joint + "YX")]
        results += [nl.denoise(noisy, joint=joint, preset=p) for p in ("fast", "balanced")]
        if arguments.peers:
            results.append(by_bm4d(noisy))
        scores = [max(psnr(truth, each) for each in blurs(noisy))]
        scores += [psnr(truth, each) for each in results]
        row(name, joint, *(f"{score:.2f}" for score in scores))


def real(arguments):
    data = arguments.data
    header("Stack", "`joint`", "Frame by frame", "Together", "Peer")
    for path in sorted(data.glob("movies/photon_counting_*")):
        movie = tifffile.imread(path)[:48].astype(float)
        before, middle, after = movie[::3], movie[1::3], movie[2::3]
        results = [nl.denoise(middle, joint=joint) for joint in ("", "T")]
        if arguments.peers:
            results.append(by_bm4d(middle))
        errors = [np.mean((each - before) * (each - after)) for each in results]
        scores = 10 * np.log10(np.ptp(before.mean(axis=0)) ** 2 / np.array(errors))
        peer = f"`bm4d` {scores[2]:.2f}" if arguments.peers else ""
        row(f"`{path.stem}`, held out", "T", f"{scores[0]:.2f}", f"{scores[1]:.2f}", peer)
    scores = []
    for path in sorted(data.glob("microscopy/FMD/gt/*.png")):
        frames = sorted(data.glob(f"microscopy/FMD/noisy/{path.stem}_*"))
        stack, truth = np.array([iio.imread(each) for each in frames]), iio.imread(path)
        results = [nl.denoise(stack, joint=joint) for joint in ("", "T")]
        scores.append([np.mean([psnr(truth, frame, 255) for frame in each]) for each in results])
    row("FMD, 4 frames a scene", "T", *(f"{score:.2f}" for score in np.mean(scores, axis=0)), "")
    scores = []
    for path in sorted(data.glob("classic/rgb/*")):
        truth = iio.imread(path)[..., :3].astype(float)
        noisy = truth + np.random.default_rng(0).normal(0, 25, truth.shape)
        results = [nl.denoise(noisy, joint=joint) for joint in ("", "S")]
        if arguments.peers:
            import bm3d

            results.append(255 * bm3d.bm3d_rgb(noisy / 255, 25 / 255))
        scores.append([psnr(truth, each, 255) for each in results])
    means = np.mean(scores, axis=0)
    peer = f"`bm3d_rgb` {means[2]:.2f}" if arguments.peers else ""
    row("Colour photographs, simulated sigma 25", "S", f"{means[0]:.2f}", f"{means[1]:.2f}", peer)


def transients(truth, masks, spikes, result):
    """The median peak over the true one, the share of onsets in their frame, the largest echo."""
    true, found = (
        np.array([each[:, mask].mean(axis=1) for mask in masks]) for each in (truth, result)
    )
    peaks, lags = [], []
    for cell, t in zip(*np.nonzero(spikes[:, 8:-8]), strict=True):
        expected, seen = (each[cell, t + 3 : t + 14] for each in (true, found))
        if np.diff(expected).argmax() == 4:  # The strongest rise here is this spike's.
            peaks.append(
                (seen[5:8].max() - seen[:3].mean()) / (expected[5:8].max() - expected[:3].mean())
            )
            lags.append(np.diff(seen).argmax() - 4)
    echoes = [
        np.polyfit(true[other], found[cell] - true[cell], 1)[0]
        for cell in np.flatnonzero(~spikes.any(axis=1))
        for other in np.flatnonzero(spikes.any(axis=1))
        if (ndimage.binary_dilation(masks[cell], iterations=5) & masks[other]).any()
        and not (masks[cell] & masks[other]).any()
    ]
    return np.median(peaks), np.mean(np.equal(lags, 0)), np.abs(echoes).max()


def measurements(arguments):
    rng = np.random.default_rng(arguments.seed)
    header("What", "Result")
    truth, masks, spikes = simulated.firing_cells(rng)
    peak, onsets, echo = transients(truth, masks, spikes, nl.denoise(rng.poisson(truth), joint="T"))
    row("Calcium transients", f"median peak {peak:.0%}; {onsets:.0%} of onsets in their frame")
    row("Echo in a silent cell beside a firing one", f"at most {echo:.1%}")

    for name, scene in (
        ("still", truth[:1, :64, :64].repeat(200, 0)),
        ("firing", truth[:200, :64, :64]),
    ):
        shares = []
        for top, left in rng.integers(4, 56, (8, 2)):
            noisy = rng.normal(scene, 1)
            noisy[100, top : top + 4, left : left + 4] += 5
            found = nl.denoise(noisy, joint="T") - scene
            shares.append(found[99:102, top : top + 4, left : left + 4].mean(axis=(1, 2)) / 5)
        before, own, after = np.mean(shares, axis=0)
        beside = max(abs(before), abs(after))
        row(f"4x4 flash of 5 sigma, {name} cells", f"{own:.0%} kept; {beside:.1%} beside it")

    disc = np.hypot(*np.indices((simulated.SIDE,) * 2) - 64) < 10
    for channels in (3, 24):
        scene, heights = 2 * simulated.spectral(rng)[11 - channels // 2 + 1 :][:channels], []
        for _ in range(8):
            noisy = rng.normal(scene, 1)
            noisy[1, disc] += 5
            heights.append((nl.denoise(noisy, joint="C") - scene)[:, disc].mean(axis=1) / 5)
        mean = np.mean(heights, axis=0)
        leak = np.abs(np.delete(mean, 1)).max()
        row(
            f"Disc of 5 sigma in one of {channels} channels",
            f"{mean[1]:.0%} kept; {leak:.1%} in another",
        )

    noisy = rng.poisson(truth * np.geomspace(1, 0.2, len(truth))[:, None, None])
    means = nl.denoise(noisy, joint="T").mean(axis=(1, 2), dtype=float) / noisy.mean(axis=(1, 2))
    row("Each frame's mean, bleaching to a fifth", f"within {np.abs(means - 1).max():.3%}")

    unrelated, planes = (
        4 * np.array([simulated.tissue(rng) for _ in range(6)]),
        simulated.volume(rng),
    )
    few = [
        (unrelated, "TZC"),
        (planes[::3], "Z"),
        (planes[::5], "Z"),
        (truth[:2], "T"),
        (planes[:3], "Z"),
    ]
    changes = []
    for scene, letters in few:
        noisy = rng.poisson(scene)
        for joint in letters:
            alone, together = (nl.denoise(noisy, axes=joint + "YX", joint=j) for j in ("", joint))
            changes.append(psnr(scene, together) - psnr(scene, alone))
    row("Unrelated, far apart, or 2 or 3 frames", f"at worst {min(changes):+.2f} dB")

    long = simulated.firing_cells(rng, 600, 64)[0]
    steps = np.diff(nl.denoise(rng.poisson(long), joint="T") - long, axis=0).std(axis=(1, 2))
    row(
        "Change of the error between frames, at a border",
        f"{steps[292:308].mean() / steps.mean():.2f} of the usual",
    )

    noisy = rng.poisson(truth)
    for joint in ("", "T"):
        plan = Plan.of(noisy, Settings(joint=joint))
        true = psnr(truth, nl.denoise(noisy, joint=joint)) - psnr(truth, noisy)
        row(
            f"Held-out gain, `joint={joint!r}`",
            f"{held_out_gain(noisy, plan):.1f} dB; truly {true:.1f}",
        )


def speed(arguments):
    rng = np.random.default_rng(arguments.seed)
    header("Run", "Seconds", "Of the processor", "PSNR")
    planes = simulated.volume(rng)
    movie = np.tile(simulated.firing_cells(rng, 300, 256)[0], (1, 2, 2))
    for name, joint, truth in ("32x128x128", "Z", planes), ("300x512x512", "T", movie):
        noisy = rng.poisson(truth).astype(np.uint16)
        nl.denoise(noisy[:24, :64, :64], joint=joint)
        runs = {
            f"`joint={joint!r}`, `{p}`, {name}": lambda p=p, x=noisy, j=joint: nl.denoise(
                x, joint=j, preset=p
            )
            for p in ("fast", "balanced")
        }
        if arguments.peers and joint == "Z":
            runs[f"`bm4d`, {name}"] = lambda x=noisy: by_bm4d(x)
        for title, work in runs.items():
            result, clock, processor = timed(work)
            row(title, f"{clock:.2f}", f"{processor:.2f}", f"{psnr(truth, result):.2f}")
    if arguments.peers:
        import bm3d

        _, clock, processor = timed(lambda: bm3d.bm3d(2 * np.sqrt(noisy[0] + 3 / 8), 1.0))
        row("`bm3d`, one frame of 512x512", f"{clock:.2f}", f"{processor:.2f}", "")


def main():
    sections = {each.__name__: each for each in (quality, real, measurements, speed)}
    options = parser(__doc__)
    options.add_argument("--only", choices=sections)
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--peers", action="store_true")
    arguments = options.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for name, section in sections.items():
        if arguments.only in (None, name):
            section(arguments)


if __name__ == "__main__":
    main()
