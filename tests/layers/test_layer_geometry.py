import numpy as np
import pytest
from napari.components import ViewerModel

from napari_nlpca.layers._geometry import camera_of, visible_box
from napari_nlpca.layers._regions import region_mask


@pytest.fixture
def viewer():
    viewer = ViewerModel()
    if hasattr(viewer, "canvas"):
        viewer.canvas.size = 200, 400
    else:  # Before napari 0.9.
        viewer._canvas_size = 200, 400
    return viewer


def look(viewer, centre, zoom):
    camera_of(viewer).center, camera_of(viewer).zoom = centre, zoom


def test_the_visible_box_is_what_the_canvas_covers(viewer):
    layer = viewer.add_image(
        np.zeros((4, 2, 300, 300)), scale=(5, 1, 2, 2), translate=(0, 0, 100, 0)
    )
    viewer.dims.current_step = 3, 1, 0, 0
    look(viewer, (300, 200), 5)  # 40 by 80 of the world, about pixel (100, 100)
    expected = slice(3, 4), slice(1, 2), slice(90, 111), slice(80, 121)
    assert visible_box(viewer, layer, "TCYX") == expected
    viewer.dims.transpose()
    look(viewer, (200, 300), 5)
    assert visible_box(viewer, layer, "TCYX")[2:] == expected[:1:-1]
    look(viewer, (-500, 0), 5)
    with pytest.raises(ValueError, match="out of view"):
        visible_box(viewer, layer, "TCYX")


def test_the_visible_box_allows_for_other_layers_units_and_axes(viewer):
    layer = viewer.add_image(np.zeros((300, 300)), units="um")
    viewer.add_image(np.zeros((2, 8, 8)), units="nm")
    look(viewer, (100_000, 100_000), 0.01)  # the canvas now counts in nanometres
    assert visible_box(viewer, layer, "YX") == (slice(90, 111), slice(80, 121))


def test_shapes_are_drawn_in_the_images_own_pixels(viewer):
    image = viewer.add_image(np.zeros((3, 60, 80)), scale=(1, 0.5, 0.25), translate=(0, 10, 0))
    shapes = viewer.add_shapes(ndim=2)
    shapes.add_ellipses(np.array([[25, 10], [10, 5]]))  # its centre and its radii
    mask = region_mask(shapes, image, "TYX", viewer.dims.point)()
    rows, cols = np.mgrid[:60, :80]
    assert np.mean(mask != (np.hypot(rows - 30, cols - 40) < 20)) < 0.005


def test_labels_mark_their_own_frames_or_else_the_same_place_in_all(viewer):
    image = viewer.add_image(np.zeros((3, 20, 20)))
    painted = np.zeros((3, 20, 20), int)
    painted[2, :5] = 7
    same = viewer.add_labels(painted)
    np.testing.assert_array_equal(region_mask(same, image, "TYX", (0, 0, 0))(), painted > 0)
    coarse = viewer.add_labels(painted[:, ::2, ::2], scale=(1, 2, 2), translate=(0, 0.5, 0.5))
    mask = region_mask(coarse, image, "TYX", (2, 0, 0))()
    np.testing.assert_array_equal(mask, np.mgrid[:20, :20][0] < 6)
    assert not region_mask(coarse, image, "TYX", (1, 0, 0))().any()
