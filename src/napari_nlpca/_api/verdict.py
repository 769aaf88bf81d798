"""The public function that judges a result."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_nlpca._stacks.arrays import as_image
from napari_nlpca._stacks.axes import Layout
from napari_nlpca._stacks.gain import gain_of_result
from napari_nlpca._stacks.noise import Noise, channel_models
from napari_nlpca._stacks.plan import Plan
from napari_nlpca._stacks.settings import Settings
from napari_nlpca._stacks.verdict import judge

if TYPE_CHECKING:
    from napari_nlpca._pipeline.residual import ResidualCheck


def check_residual(
    image: Any, denoised: Any, *, noise: Noise = None, axes: str | None = None, bayer: bool = False
) -> ResidualCheck:
    """Judge a result without ground truth: is noise left, and was only noise removed?

    Parameters
    ----------
    image, denoised : array
        A frame or a stack before and after denoising, in the same units. Of a large stack, a
        sample of the frames is read.
    noise : float, NoiseModel or list of them, optional
        The image's noise, as for `denoise`. By default it is estimated. An estimate overrules a
        value that is far from it.
    axes : str, optional
        One letter an axis, as for `denoise`.
    bayer : bool, optional
        Whether each frame is a raw colour mosaic, as for `denoise`. One of its colours is judged.

    Returns
    -------
    check : ResidualCheck
        Its ``verdict`` is ``"too weak"``, ``"good"`` or ``"removes structure"``, and its
        ``advice`` says what to do, and where noise is left. Each channel is represented by its
        median frame, unless many of its frames are still noisy. Of several channels, the one
        with the worst verdict is reported. For a movie of 24 frames or more, ``gain`` is the gain
        in dB, measured on held-out frames in the middle of one channel; None if the scene moves
        quickly or frames share their noise.

    Notes
    -----
    The check can take a fine, even texture for noise, and it cannot see the loss of a few faint
    objects in a large frame. Look at ``image - denoised`` too.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_nlpca as nl
    >>> noisy = np.random.default_rng(0).normal(100, 5, (96, 96))
    >>> nl.check_residual(noisy, nl.denoise(noisy, noise=5, strength=0.3), noise=5).verdict
    'too weak'
    """
    from napari_nlpca._pipeline import residual

    image, denoised = as_image(image), as_image(denoised, "denoised")
    layout = Layout.of(image.shape, axes)
    if tuple(denoised.shape) != layout.shape:
        raise ValueError(
            f"denoised must have the image's shape, {layout.shape}; got {tuple(denoised.shape)}."
        )
    models = channel_models(image, layout, noise, bayer=bayer)
    check = residual.worst(
        each.check for each in judge(image, denoised, layout, models, bayer=bayer)
    )
    plan = Plan(Settings(bayer=bayer), layout, tuple(models), np.dtype(np.float64))
    return dataclasses.replace(check, gain=gain_of_result(image, denoised, plan))
