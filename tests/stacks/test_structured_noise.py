"""Row noise, column noise and ripple are found and removed; what belongs to the scene stays."""

import dataclasses

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_nlpca as nl
from napari_nlpca._noise.model import is_structured
from napari_nlpca._pipeline.sensor import repair
from napari_nlpca._stacks.axes import Layout
from napari_nlpca._stacks.noise import sample
from napari_nlpca._stacks.plan import Plan
from napari_nlpca._stacks.settings import Settings
from napari_nlpca._stacks.structured import structure_of, with_steady_lines

SIDE, SIGMA = 160, 3.0
Y, X = np.mgrid[:SIDE, :SIDE]
BLOBS = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(SIDE, SIDE)), 3)
SCENE = 100 + 250 * np.maximum(BLOBS, 0)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def wave(down, across, phase=0.0):
    return np.sin(2 * np.pi * (down * Y + across * X + phase))


def moved(scene, rng, frames=6, step=2.0):
    shifts = rng.normal(0, step, (frames, 2))
    return np.array([ndimage.shift(scene, by, mode="reflect") for by in shifts])


def found(stack):
    layout = Layout.of(stack.shape, "TYX")
    structure = structure_of(sample(stack, layout, 0), bayer=False)
    return dataclasses.replace(with_steady_lines(structure, stack, layout, 0), intercept=SIGMA**2)


def cleaned(stack, model=None, **options):
    model = model or found(stack)
    return np.array([repair(frame, model, **options).values for frame in stack])


#: How to draw each kind for n frames, and the share of it that may be left.
KINDS = {
    "rows": (lambda rng, n: rng.normal(0, 3, (n, SIDE, 1)), 0.4),
    "columns": (lambda rng, n: rng.normal(0, 3, (n, 1, SIDE)), 0.4),
    "both": (lambda rng, n: rng.normal(0, 9, (n, SIDE, 1)) + rng.normal(0, 3, (n, 1, SIDE)), 0.4),
    "ripple": (lambda rng, n: 3 * wave(0.021, 0.143, rng.random((n, 1, 1))), 0.15),
    "strong ripple": (lambda rng, n: 30 * wave(-0.2, 0.31, rng.random((n, 1, 1))), 0.02),
    "creeping": (lambda rng, n: 3 * wave(0.18, 0.143, 0.015 * np.arange(n)[:, None, None]), 0.15),
    "hum": (lambda rng, n: 3 * wave(0.11, 0, rng.random((n, 1, 1))), 0.35),
    "row ripple": (lambda rng, n: 4 * wave(0, 0.23, rng.random((n, SIDE, 1))), 0.35),
    "drifting": (lambda rng, n: 3 * wave(rng.random((n, 1, 1)), 0.23, rng.random((n, 1, 1))), 0.3),
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_removed_and_each_mean_is_kept(rng, kind):
    draw, left = KINDS[kind]
    plain, noise = rng.normal(SCENE, SIGMA, (6, SIDE, SIDE)), draw(rng, 6)
    result = cleaned(plain + noise)
    assert rms(result - plain) < left * rms(noise)
    np.testing.assert_allclose(result.mean((1, 2)), (plain + noise).mean((1, 2)), atol=0.02)


def test_the_estimate_names_it_and_measures_the_rest_without_it(rng):
    noise = KINDS["rows"][0](rng, 6) + KINDS["ripple"][0](rng, 6)
    model = nl.estimate_noise(rng.normal(SCENE + noise, SIGMA))
    assert model.variance(110) ** 0.5 == pytest.approx(SIGMA, rel=0.05)
    assert model.row_noise[0] == pytest.approx(3, rel=0.15)
    assert model.ripples.tolist() == [pytest.approx([0.021, 0.143, 3], rel=0.04)]
    assert model.column_noise is model.row_ripples is None
    assert all(words in model.description for words in ("row noise", "period 6.9"))


LINES = {
    "lines": 5.0 * np.isin(Y, (11, 47, 48, 90, 133)),
    "ruled": 5.0 * (Y % 16 == 0),
    "grating": 2 * wave(0.14, 0),
    "bar code": np.random.default_rng(2).normal(0, 3, (SIDE, 1)) + 0 * X,
    "grating beside the ripple": 2 * wave(0.021, 0.17),
}


@pytest.mark.parametrize("name", LINES)
def test_lines_that_stay_in_the_scene_stay(rng, name):
    lines = LINES[name] - LINES[name].mean()
    plain = rng.normal(SCENE + lines, SIGMA, (24, SIDE, SIDE))
    noise = KINDS["rows"][0](rng, 24) + KINDS["ripple"][0](rng, 24)
    error = cleaned(plain + noise) - plain
    assert rms(error) < 0.45 * rms(noise)
    assert np.mean(error * lines) / np.mean(lines**2) > -0.12


def test_one_images_lines_are_not_printed_into_another(rng):
    first, second = rng.normal(SCENE, SIGMA, (2, 8, SIDE, SIDE))
    noise = KINDS["rows"][0](rng, 8)
    model = found(first + 4 * LINES["lines"] + noise)
    assert model.steady_rows[90] > 12
    for part in (np.s_[:], np.s_[:, :100]):
        error = cleaned((second + noise)[part], model) - second[part]
        assert abs(error[:, (11, 47, 48, 90)].mean()) < 1


SCENES = {
    "still gratings": lambda rng: SCENE + sum(LINES.values()) + np.zeros((6, 1, 1)),
    "a grating that moves with the scene": lambda rng: moved(SCENE + 4 * wave(0.03, 0.12), rng),
    "a grating that jitters with it": lambda rng: moved(SCENE + 4 * wave(0.1, 0.2), rng, step=0.15),
    "a grating alone that moves": lambda rng: 20 * wave(0.03, 0.12, rng.random((6, 1, 1))),
    "layers that move": lambda rng: moved(SCENE + 5 * LINES["bar code"], rng),
    "bleaching": lambda rng: (SCENE + 3 * sum(LINES.values())) * 0.9 ** np.arange(6)[:, None, None],
    "structured light": lambda rng: (SCENE - 90) * (1 + wave(0.03, 0.2, rng.random((6, 1, 1))) / 2),
    "a beating patch": lambda rng: SCENE + 9 * (X + Y < 90) * wave(0, 0.2, rng.random((6, 1, 1))),
    "a grating in a lone frame": lambda rng: [SCENE + LINES["ruled"] + 3 * wave(0.14, 0.1)],
    "a bar code in a lone frame": lambda rng: [SCENE + 4 * LINES["bar code"]],
}


@pytest.mark.parametrize("name", SCENES)
def test_a_scene_is_not_taken_for_it(rng, name):
    assert not is_structured(found(rng.normal(SCENES[name](rng), SIGMA)))


def test_a_lone_frame_loses_its_row_noise_and_keeps_a_line_and_a_grating(rng):
    lines = 25.0 * (Y == 50) + 4 * wave(0.14, 0)
    plain, noise = rng.normal([SCENE + lines], SIGMA), rng.normal(0, 2, (SIDE, 1))
    error = cleaned(plain + noise) - plain
    assert rms(error) < 0.65 * rms(noise)
    assert abs(error[0, 50].mean()) < 5


def test_blank_and_clipped_pixels_stay_and_do_no_harm(rng):
    plain = rng.normal(SCENE, SIGMA, (4, SIDE, SIDE))
    stack = np.minimum(plain + KINDS["rows"][0](rng, 4) + KINDS["ripple"][0](rng, 4), 135)
    stack[:, :9], stack[:, 70:73], stack[:, 100:, :40], stack[:, 30, 30] = 0, np.nan, 0, -9999
    result, live = cleaned(stack), (stack > 0) & (stack < 135)
    assert rms((result - plain)[live]) < 0.6 * rms((stack - plain)[live])
    assert result.max() == 135


def test_strength_fades_the_removal_in(rng):
    stack = rng.normal(SCENE + KINDS["rows"][0](rng, 2), SIGMA)
    np.testing.assert_allclose(
        cleaned(stack, strength=0.25) - stack, (cleaned(stack) - stack) / 4, atol=1e-9
    )


@pytest.mark.parametrize(("factor", "shift"), [(1e-60, 0), (1e60, 0), (1, 1e9)])
def test_units_do_not_matter(rng, factor, shift):
    stack = rng.normal(
        SCENE + sum(KINDS[k][0](rng, 4) for k in ("rows", "ripple", "row ripple")), SIGMA
    )
    model = dataclasses.replace(found(stack * factor + shift), intercept=(SIGMA * factor) ** 2)
    assert rms((cleaned(stack * factor + shift, model) - shift) / factor - cleaned(stack)) < 0.02


def test_a_mosaic_loses_its_row_noise_and_keeps_its_colours(rng, lopsided):
    clean = SCENE * np.tile([[1, 0.6], [0.6, 0.3]], (SIDE // 2, SIDE // 2))
    plain, noise = rng.normal(clean, SIGMA, (4, SIDE, SIDE)), KINDS["rows"][0](rng, 4)
    noisy, quiet = (nl.denoise(each, lopsided, bayer=True) for each in (plain + noise, plain))
    assert rms((noisy - quiet).mean(axis=2)) < 0.4 * rms(noise)


def test_tiles_previews_and_dask_agree(rng, lopsided, request):
    noise = KINDS["rows"][0](rng, 4)
    stack = rng.normal(np.tile(SCENE + 2 * LINES["lines"] + noise, (1, 1, 3)), SIGMA)
    stack += 3 * np.sin(0.9 * np.arange(3 * SIDE) + 6 * rng.random((4, 1, 1)))
    model = found(stack)
    whole = nl.denoise(stack, lopsided, noise=model)
    removed = rms(whole - nl.denoise(stack, lopsided, noise=SIGMA))
    part = Plan.of(stack, Settings(lopsided, noise=model)).region(
        stack, (1,), slice(40, 90), slice(10, 60)
    )
    assert rms(part - whole[1, 40:90, 10:60]) < 0.35 * removed
    request.getfixturevalue("small_tiles")
    tiled = nl.denoise(stack, lopsided, noise=model)
    assert rms(tiled - whole) < 0.35 * removed
    lazy = nl.denoise(da.from_array(stack, chunks=(1, 50, 70)), lopsided, noise=model)
    np.testing.assert_array_equal(lazy.compute(scheduler="synchronous"), tiled)
