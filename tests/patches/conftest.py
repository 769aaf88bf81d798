import numpy as np
import pytest
from scipy import ndimage

from napari_nlpca._patches import Groups


@pytest.fixture
def pixels():
    """A textured picture on a large level, with noise of variance 1."""
    rng = np.random.default_rng(0)
    texture = ndimage.gaussian_filter(rng.normal(size=(45, 53)), 1.2)
    return (300 + 20 * texture + rng.normal(size=texture.shape)).astype(np.float32)


@pytest.fixture
def scattered(pixels):
    """Make groups of many sizes, more than fill the lanes once, that reach every edge."""

    def make(patch):
        rng = np.random.default_rng(patch)
        sizes = [1, 2, 3, 63, 64, 65, 200, *rng.integers(5, 150, 14)]
        limits = np.array(pixels.shape) - patch
        corners = rng.integers(0, limits + 1, (sum(sizes), 2)).astype(np.int32)
        corners[-2:] = (0, 0), limits
        return Groups(
            corners,
            np.cumsum([0, *sizes]).astype(np.int32),
            patch,
            np.arange(patch, dtype=np.int32),
        )

    return make


@pytest.fixture
def matrices():
    """Each group's patches as the rows of a float64 matrix, cut out by plain slicing."""

    def cut(pixels, groups):
        side = groups.patch
        rows = np.array([pixels[y : y + side, x : x + side].ravel() for y, x in groups.corners])
        return np.split(rows.astype(float), groups.bounds[1:-1])

    return cut
