"""Channels, colour, mosaics, and the sample of frames that stands for each."""

import numpy as np
import pytest

import napari_nlpca as nl
from napari_nlpca._stacks.axes import Layout
from napari_nlpca._stacks.noise import channel_models, sample
from napari_nlpca._stacks.plan import Plan
from napari_nlpca._stacks.settings import Settings

RAMP = np.tile(np.linspace(10, 300, 128), (128, 1))


def test_each_channel_has_its_own_model_and_nothing_bleeds(rng):
    image = np.stack([rng.poisson(RAMP), 20 * rng.poisson(RAMP.T), 0 * RAMP])
    gains = [model.gain for model in Plan.of(image, Settings(axes="CYX")).models]
    assert gains == pytest.approx([1, 20, 0], rel=0.15)
    together = nl.denoise(image, axes="CYX", preset="fast")
    for channel, result in zip(image, together, strict=True):
        np.testing.assert_array_equal(result, nl.denoise(channel, preset="fast"))
    assert not together[2].any()


def test_a_list_of_sigmas_goes_to_the_channels_in_order(lopsided, rng):
    image = rng.normal(100, 5, (20, 20, 3))
    result = nl.denoise(image, lopsided, noise=np.array([0, 5, 0]), dtype="same")
    assert (result == image).all(axis=(0, 1)).tolist() == [True, False, True]


def test_alpha_is_left_alone_with_a_warning_only_if_it_may_be_data(lopsided, rng):
    image = rng.normal(100, 5, (20, 20, 4)).astype(np.float32)
    with pytest.warns(UserWarning, match="RGBA.*axes='YXC'") as caught:
        guessed = nl.denoise(image, lopsided, noise=5)
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(guessed[..., 3], image[..., 3])
    np.testing.assert_array_equal(nl.denoise(image, lopsided, noise=5, axes="YXS"), guessed)
    assert nl.denoise(image, lopsided, noise=5, axes="YXC")[..., 3].std() < 2.5
    image[..., 3] = 255
    assert (nl.denoise(image, lopsided, noise=5)[..., 3] == 255).all()


@pytest.mark.parametrize("shape", [(128, 128), (127, 125)])
def test_a_mosaic_is_denoised_as_four_planes_with_one_model(rng, shape):
    clean = (RAMP * np.tile([[1.0, 0.5], [0.5, 0.2]], (64, 64)))[: shape[0], : shape[1]]
    raw = 4 * rng.poisson(clean)
    (model,) = Plan.of(raw, Settings(bayer=True)).models
    assert model.gain == pytest.approx(4, rel=0.15)
    result = nl.denoise(raw, bayer=True, preset="fast")
    assert nl.check_residual(raw, result, bayer=True).verdict == "good"
    for plane in np.s_[::2, ::2], np.s_[::2, 1::2], np.s_[1::2, ::2], np.s_[1::2, 1::2]:
        alone = nl.denoise(raw[plane], noise=model, preset="fast")
        np.testing.assert_array_equal(result[plane], alone)
    assert np.std(result - 4 * clean) < np.std(raw - 4 * clean) / 3


def test_a_mosaics_estimate_honours_the_kind_and_the_regions_shape(rng):
    y, x = np.mgrid[:128, :128]
    ring = abs(np.hypot(y - 64, x - 63) - 48) < 14
    raw = rng.normal(100 * (1 + y % 2 + 2 * (x % 2)), np.where(ring, 12, 3))
    (model,) = channel_models(
        raw, Layout.of(raw.shape), None, kind="gaussian", mask=ring, bayer=True
    )
    assert (model.kind, model.variance(200) ** 0.5) == ("gaussian", pytest.approx(12, rel=0.1))
    with pytest.raises(ValueError, match="lacks some of the mosaic's colours"):
        channel_models(raw, Layout.of(raw.shape), None, mask=y == 5, bayer=True)


def test_the_sample_is_pairs_from_all_along_the_stack(recorder):
    image = recorder((1001, 512, 512))
    frames = [crop.frame[0] for crop in sample(image, Layout.of(image.shape), 0)]
    assert [frame + 1 for frame in frames[::2]] == frames[1::2]
    assert len(frames) == 8
    assert frames[0] < 333 < 666 < frames[-1]


def test_the_sample_of_a_huge_frame_comes_from_all_over_it(recorder):
    image = recorder((20000, 20000))
    crops = sample(image, Layout.of(image.shape), 0)
    assert len({(p.rows.start // 10000, p.cols.start // 10000) for p in crops}) == 4


def test_blank_frames_are_passed_over(rng):
    image = np.zeros((200, 32, 32))
    image[6:8] = rng.normal(100, 5, (2, 32, 32))
    assert nl.estimate_noise(image).variance(100) == pytest.approx(25, rel=0.2)


@pytest.mark.parametrize("whole", [False, True])
def test_a_mask_restricts_the_estimate(rng, whole):
    image = rng.normal(100, 20, (70, 96, 128))
    mask = np.zeros(image.shape, np.uint8)
    mask[41 if whole else ..., 10:90, 33:97] = 7
    image[mask > 0] = rng.normal(100, 5, np.count_nonzero(mask))
    model = nl.estimate_noise(image, kind="Gaussian", mask=mask if whole else mask[0])
    assert model.variance(100) == pytest.approx(25, rel=0.15)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"axes": "CYX"}, "takes one channel"),
        ({"kind": "poison-gaussian"}, "Did you mean 'poisson-gaussian'"),
        ({"mask": np.ones((5, 5), bool)}, "shape of a frame"),
        ({"mask": np.zeros((16, 16), bool)}, "selects no pixel"),
    ],
)
def test_estimate_noise_refusals(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        nl.estimate_noise(np.ones((2, 16, 16)), **keywords)


def test_saturation_is_named_in_a_warning(rng):
    image = np.minimum(15 * rng.poisson(RAMP), 4095).astype(np.uint16)
    with pytest.warns(UserWarning, match=r"clipped: \d+% of its pixels are saturated at 4095"):
        nl.estimate_noise(image)


def test_the_residual_check_reports_the_worst_channel(scene, rng):
    clean = np.stack([[scene[:128, :128]] * 2] * 3)
    image = clean + rng.normal(0, 10, clean.shape)

    def verdict(*channels):
        return nl.check_residual(image, np.stack(channels, 1), noise=10, axes="TCYX").verdict

    assert verdict(clean[:, 0], clean[:, 1]) == "good"
    assert verdict(clean[:, 0], image[:, 1]) == "too weak"
    assert verdict(0 * clean[:, 0] + clean.mean(), image[:, 1]) == "removes structure"
    with pytest.raises(ValueError, match="denoised must have the image's shape"):
        nl.check_residual(image, clean[0])


def test_channels_last_are_not_silently_taken_for_narrow_frames(rng):
    image = rng.normal(100, 5, (32, 40, 2))
    with pytest.warns(UserWarning, match="very narrow.*axes='YXC'"):
        nl.denoise(image, noise=5, preset="fast")
    assert nl.denoise(image, noise=5, axes="YXC").std() < 2
