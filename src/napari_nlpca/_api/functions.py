"""The public functions that take a whole image."""

from __future__ import annotations

from typing import Any

from napari_nlpca._labels.run import find_clusters
from napari_nlpca._methods.base import Method
from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._parallel.progress import STEPS, Progress, stage
from napari_nlpca._stacks.arrays import as_image, check_out, is_dask
from napari_nlpca._stacks.axes import Layout
from napari_nlpca._stacks.limits import allocate, worker_count
from napari_nlpca._stacks.noise import Noise, channel_models
from napari_nlpca._stacks.plan import Plan, checked_layout, result_dtype, units_of
from napari_nlpca._stacks.settings import Settings
from napari_nlpca._text import shown


def denoise(
    image: Any,
    method: str | Method = "acva",
    *,
    noise: Noise = None,
    axes: str | None = None,
    preset: str = "balanced",
    strength: float = 1.0,
    neighbors: int = 0,
    joint: str = "",
    bayer: bool = False,
    hot_pixels: bool = False,
    dtype: str = "float32",
    out: Any = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Any:
    """Remove the noise from an image or a stack, keeping its intensities.

    The noise is described, made even and white, and removed from groups of similar patches by
    principal component analysis. With no other argument, the noise is estimated from the image.

    Parameters
    ----------
    image : array
        Integers or floats with two or more axes, in any units: a NumPy, memory-mapped, Zarr, dask
        or xarray array. It is never changed. NaN and infinite pixels and blank borders stay as
        they are.
    method : str or parameter object, optional
        ``"acva"``, ``"acpt"``, ``"lpg-pca"``, ``"lra-svd"`` or ``"bas"``, in any case; or an
        object such as ``Acva(step=32)``, which also sets the method's parameters.
    noise : float, NoiseModel or list of them, optional
        A number is the standard deviation of white Gaussian noise, in the image's units. A list
        has one entry for each channel. By default each channel's noise is estimated once, from a
        sample of its frames, as by `estimate_noise`.
    axes : str, optional
        One letter an axis, such as ``"TZCYX"``. ``Y`` and ``X`` are the frame. ``C`` and ``S``
        are channels, each with its own noise model; the last of four ``S`` samples is
        alpha and is copied. Any other letter counts frames. By default the last two axes are the
        frame, unless the last has length 3 or 4, which is taken for colour (``S``).
    preset : {"fast", "balanced", "best"}, optional
        Fills the method's parameters that are left unset. ``"best"`` reaches the quality that
        the method's paper reports.
    strength : float, optional
        Multiplies the noise level that the filter assumes. Below 1 keeps more faint texture and
        more noise, above 1 smooths more, and 0 returns the input. `check_residual` helps to
        choose.
    neighbors : int, optional
        How many frames on each side are fused with a frame, along ``T`` or else the innermost axis
        that counts frames (an axis of length 1 does not count). 0 is frame by frame. 1 to 3 suit
        a scene that changes slowly. Any value above 0 takes two to three times as long.
    joint : str, optional
        The letters of the axes that are denoised together: ``"Z"`` for the planes of a volume,
        ``"T"`` for the frames of a movie, ``"C"`` or ``"S"`` for channels or colours, or several,
        such as ``"TZ"``. By default each frame is denoised alone. Without `axes`, the only outer
        axis of a 3-D array takes the letter given. It cannot be combined with `neighbors`.
    bayer : bool, optional
        Whether each frame is a raw colour mosaic with a 2x2 pattern. Its four planes share one
        Poisson-Gaussian model and are denoised separately. The result is still a mosaic.
    hot_pixels : bool, optional
        Whether to replace hot and dead pixels, and the spikes of several pixels that radiation
        leaves. Leave it off if real spots can be narrower than 2 pixels.
    dtype : {"float32", "same"}, optional
        The type of the result. ``"same"`` is the image's, with rounding and clipping for
        integers; choose it too for float64 data that needs more than 7 significant digits.
    out : array, optional
        Where to write the result, a frame or tile at a time: any array of the image's shape that
        takes slice assignment, such as a memory map or a Zarr array. It must not share memory
        with `image`. If the run is stopped, it holds the frames that were finished.
    workers : int, optional
        Threads to use; by default one for each core. The result does not depend on it.
    progress : callable, optional
        Called as ``progress(done, total)`` on the calling thread, several times a second. `done`
        never falls and ends at `total`. An exception raised in it stops the work within a second
        and is passed on.

    Returns
    -------
    denoised : array
        Of the image's shape and in its units; `out`, if that was given. A dask image without
        `out` gives a dask array: its noise is estimated now, and the rest happens when it is
        computed, on dask's workers and without `progress`.

    Raises
    ------
    ValueError, TypeError
        If an argument is not valid. The message says what was received and what to do.
    MemoryError
        At once, if the result would not fit in memory. Pass a Zarr array as `out` then.

    Warns
    -----
    UserWarning
        If much noise is left, if the `noise` given is far from the image's, if hot pixels outweigh
        the noise, if much of the image is clipped or saturated, or if the guessed axes look wrong.

    See Also
    --------
    estimate_noise, calibrate_camera, check_residual

    Notes
    -----
    The time is proportional to the number of pixels. Beyond the input and the output, memory
    depends on the number of workers and not on the size of the stack: very large frames are cut
    into overlapping tiles. Pixels at the border are covered by fewer patches but are otherwise
    treated like the rest. The first use of a method compiles it, which takes some seconds; the
    compiled code is kept on disk.

    References
    ----------
    .. [1] Zhao, Liu, Lv and Qin, IEEE Transactions on Image Processing, 2019 (the default method;
           each parameter object cites its own paper). :DOI:`10.1109/TIP.2019.2916976`

    Examples
    --------
    >>> import numpy as np
    >>> import napari_nlpca as nl
    >>> clean = np.zeros((96, 96)) + 20
    >>> clean[32:64, 32:64] = 60
    >>> noisy = np.random.default_rng(0).poisson(clean)
    >>> denoised = nl.denoise(noisy)
    >>> bool(np.std(denoised - clean) < np.std(noisy - clean) / 3)
    True
    """
    settings = Settings(
        method,
        preset=preset,
        strength=strength,
        noise=noise,
        axes=axes,
        neighbors=neighbors,
        joint=joint,
        bayer=bayer,
        hot_pixels=hot_pixels,
        dtype=dtype,
    )
    workers = worker_count(workers)
    if progress is not None and not callable(progress):
        raise TypeError(f"progress must be a function of (done, total); got {shown(progress)}.")
    image = as_image(image)
    layout = checked_layout(image, settings)
    if out is not None:
        check_out(out, image, result_dtype(image, settings))
    elif is_dask(image):
        from napari_nlpca._stacks.lazy import denoise_lazily

        return denoise_lazily(image, Plan.of(image, settings, workers=workers))
    else:
        out = allocate(layout.shape, result_dtype(image, settings))
    waiting = stage(progress, 0, 0, STEPS * len(units_of(layout, settings)))
    plan = Plan.of(image, settings, workers=workers, progress=waiting)
    plan.run(image, out, workers=workers, progress=progress)
    return out


def estimate_noise(
    image: Any, *, kind: str = "auto", axes: str | None = None, mask: Any = None
) -> NoiseModel:
    """Measure the noise of one channel from the image itself.

    Parameters
    ----------
    image : array
        A frame or a stack of one channel, as the detector recorded it. Of a large stack, about
        two million pixels are read, from pairs of frames spread over its length.
    kind : {"auto", "gaussian", "poisson-gaussian", "speckle", "curve"}, optional
        The family to fit. ``"auto"`` chooses the simplest that holds. ``"curve"`` is any smooth
        function of the level, as after a logarithm or a gamma.
    axes : str, optional
        One letter an axis, as for `denoise`.
    mask : array of bool, optional
        Where to measure, with the shape of a frame or of the image. Include dark and bright
        parts, or the change of the noise with the level cannot be seen.

    Returns
    -------
    model : NoiseModel
        The variance at each level, in the image's units, and the correlation between pixels. Its
        ``description`` says what was found and how sure that is. Without `kind` and `mask`, it is
        the model that `denoise` would use.

    See Also
    --------
    calibrate_camera : Also finds the read noise and the offset, which one image cannot tell apart.

    References
    ----------
    .. [1] Foi, Trimeche, Katkovnik and Egiazarian, IEEE Transactions on Image Processing, 2008.
           :DOI:`10.1109/TIP.2008.2001399`

    Examples
    --------
    >>> import numpy as np
    >>> import napari_nlpca as nl
    >>> photons = np.tile(np.linspace(5, 200, 256), (256, 1))
    >>> counts = 3 * np.random.default_rng(0).poisson(photons) + 100
    >>> round(nl.estimate_noise(counts).gain)
    3
    """
    image = as_image(image)
    layout = Layout.of(image.shape, axes)
    if layout.channels > 1:
        raise ValueError(
            f"estimate_noise takes one channel, but an image of shape {layout.shape} with axes "
            f"{layout.axes} has {layout.channels}. Pass each channel in turn; denoise does that "
            "by itself."
        )
    return channel_models(image, layout, None, kind=kind, mask=mask, workers=1)[0]


def cluster_labels(
    image: Any,
    *,
    noise: Noise = None,
    axes: str | None = None,
    max_clusters: int | None = None,
    joint: str = "",
    out: Any = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Any:
    """Label each pixel by the kind of texture in the 7x7 patch around it.

    A label means the same everywhere and in every frame. Labels run from 1, the darkest, to the
    brightest; 0 marks pixels that are NaN, infinite or blank padding. Textures that differ by no
    more than the noise share a label, so an image of pure noise gets a single one.

    Parameters
    ----------
    image : array
        A frame or a stack, as recorded: the noisy image, not the denoised one. Lazy arrays are read
        a frame or a tile at a time.
    noise : float, NoiseModel or a list of them, optional
        As for `denoise`. By default it is estimated.
    axes : str, optional
        As for `denoise`. Channels and colours, up to 64, are clustered together.
    max_clusters : int, optional
        Similar clusters are merged until at most this many are left; 8 by default. Ask for 2 to 4
        to part objects from background, or for more to tell finer textures apart. There are never
        more than 200.
    joint : str, optional
        As for `denoise`. With ``"Z"``, each patch takes in the two planes on either side, so that
        labels are continuous through a volume. Other letters change nothing.
    out : array, optional
        Receives the labels, for stacks that are larger than memory; the image is then read twice.
        Any array of the result's shape that takes int32 by slice assignment (NumPy, memmap, Zarr).
    workers : int, optional
        The number of threads; one for each core by default. The labels do not depend on it.
    progress : callable, optional
        Called with ``(done, total)``. An exception raised in it stops the work.

    Returns
    -------
    labels : array of int32
        The shape of `image` without its channel and colour axes; `out` if that was given.

    Notes
    -----
    This is the adaptive clustering of Zhao, Liu, Lv and Qin (2019, Algorithm 1,
    doi:10.1109/TIP.2019.2916976), learnt from a sample of all frames. Patches at the border are
    mirrored. A boundary between two regions may get labels of its own, up to 6 pixels wide.

    Examples
    --------
    >>> import numpy as np
    >>> image = np.random.default_rng(0).normal(100, 5, (64, 64))
    >>> image[:, 32:] += 50
    >>> cluster_labels(image, noise=5, max_clusters=2)[0, [0, -1]].tolist()
    [1, 2]
    """
    options: dict[str, Any] = dict(joint=joint, out=out, workers=workers, progress=progress)
    return find_clusters(image, noise=noise, axes=axes, max_clusters=max_clusters, **options).labels
