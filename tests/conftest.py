import dataclasses
import signal
import threading
import time
from types import MappingProxyType

import numpy as np
import pytest
from scipy import ndimage

from napari_nlpca._methods.base import PRESETS, Method
from napari_nlpca._stacks import tiles


@dataclasses.dataclass(frozen=True, kw_only=True)
class Lopsided(Method):
    """A 3x5 mean, so that a pixel in the wrong place or a frame on its side changes the result."""

    name = title = "lopsided"

    _presets = dict.fromkeys(PRESETS, MappingProxyType({}))

    def _denoise(self, frame, run):
        return sum(run.map(lambda size: ndimage.uniform_filter(frame, size) / 2, [(3, 5)] * 2))


class Recorder:
    """An array of any size, made as it is read, that counts the pixels asked of it."""

    def __init__(self, shape, dtype="float32"):
        self.shape, self.dtype, self.pixels_read = shape, np.dtype(dtype), 0

    def __getitem__(self, key):
        shape = np.broadcast_to(False, self.shape)[key].shape
        self.pixels_read += int(np.prod(shape))
        return np.random.default_rng(self.pixels_read).normal(100, 5, shape).astype(self.dtype)


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_works():
    """A shell starts its background jobs with SIGINT ignored, and their children inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def lopsided():
    """A method that costs nothing, for tests of what the driver does around a method."""
    return Lopsided()


@pytest.fixture
def recorder():
    return Recorder


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def small_tiles(monkeypatch):
    """Cut frames of more than 128x128 pixels into tiles of that size."""
    monkeypatch.setattr(tiles, "TILE", 128)
    monkeypatch.setattr(tiles, "WHOLE", 128**2)


@pytest.fixture(scope="session")
def scene():
    """A clean 256x256 picture with edges and fine texture, from about 0 to 255."""
    from skimage import data

    return data.camera()[100:356, 150:406] * 0.7 + data.brick()[:256, :256] * 0.3


@pytest.fixture
def no_threads_left():
    yield
    deadline = time.monotonic() + 20
    while any(thread.name.startswith("nlpca") for thread in threading.enumerate()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
