import numpy as np
import pytest

from napari_nlpca._stacks.axes import Layout


@pytest.mark.parametrize(
    ("shape", "axes", "channels", "frames"),
    [
        ((5, 3), "YX", 1, 1),
        ((1, 8, 9), "TYX", 1, 1),
        ((3, 8, 9), "TYX", 1, 3),
        ((8, 9, 3), "YXS", 3, 1),
        ((8, 9, 4), "YXS", 3, 1),
        ((2, 8, 9, 3), "TYXS", 3, 2),
        ((2, 5, 8, 9), "QQYX", 1, 10),
    ],
)
def test_guess(shape, axes, channels, frames):
    layout = Layout.of(shape)
    assert (layout.axes, layout.channels, layout.frames) == (axes, channels, frames)


def test_channels_and_frames_partition_the_array():
    layout = Layout.of((2, 6, 3, 4, 5, 7), "cxtszy")
    image = np.zeros(layout.shape, int)
    for channel in range(layout.channels):
        for index in (layout.frame_index(n, channel) for n in range(layout.frames)):
            assert layout.channel_of(index) == channel
            image[layout.key(index)] += 1
    assert (layout.channels, layout.frames, layout.frame_shape) == (6, 15, (7, 6))
    assert (image[:, :, :, :3] == 1).all()
    assert not image[:, :, :, 3].any()
    assert layout.channel_of((1, 0, 3, 0)) is None


def test_frames_are_read_as_rows_and_columns():
    image = np.arange(60).reshape(4, 3, 5)
    frame = Layout.of(image.shape, "XTY").read(image, (1,), slice(1, 3), slice(0, 4))
    np.testing.assert_array_equal(frame, image[:, 1, 1:3].T)


@pytest.mark.parametrize(
    ("shape", "axes", "index", "expected"),
    [
        ((5, 5, 8, 8), "TZYX", (0, 2), [(1, 2)]),
        ((5, 5, 8, 8), None, (2, 4), [(2, 3)]),
        ((5, 2, 8, 8), "ZCYX", (2, 1), [(1, 1), (3, 1)]),
        ((1, 5, 8, 8), "TZYX", (0, 2), [(0, 1), (0, 3)]),
        ((5, 8, 8), "CYX", (2,), []),
    ],
)
def test_neighbours_lie_along_time_or_else_the_innermost_frame_axis(shape, axes, index, expected):
    assert Layout.of(shape, axes).around(index, 1) == expected


def test_pairs_are_neighbours_and_hold_each_frame_once():
    layout = Layout.of((3, 2, 2, 8, 8), "TCZYX")
    pairs = [layout.pair(number, 1) for number in range(layout.pairs)]
    assert pairs == [[(0, 1, 0), (1, 1, 0)], [(0, 1, 1), (1, 1, 1)], [(2, 1, 0)], [(2, 1, 1)]]


@pytest.mark.parametrize(
    ("shape", "axes", "cause"),
    [
        ((9,), None, "1-D"),
        ((0, 9), None, "empty"),
        ((3, 9, 9), "YX", "names 2 axes, but the image has 3"),
        ((3, 9, 9), "TZX", "include Y and X"),
        ((3, 9, 9), "YYX", "Y only once"),
        ((3, 9, 9), "T,YX", "one letter an axis"),
        ((1,) * 15 + (9, 9), None, "17 axes; the limit is 16"),
        ((2**22, 9), None, "pixels along one side"),
        ((5000, 9, 9), "CYX", "5,000 channels"),
        ((2**40, 9, 9), None, "frames; the limit"),
    ],
)
def test_refusals(shape, axes, cause):
    with pytest.raises(ValueError, match=cause):
        Layout.of(shape, axes)
