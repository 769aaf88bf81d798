"""How ACVA tells a component of grain from one of faint structure."""

import numpy as np
import pytest

from napari_nlpca import _patches as patches
from napari_nlpca._methods.acva import _roughness


@pytest.mark.parametrize(("planes", "side"), [(1, 8), (4, 6)])
def test_roughness_is_half_the_mean_square_step_within_planes(rng, planes, side):
    shape = 1, planes, 40, 40
    scene = 5 * np.sin(np.arange(40) / 4) + rng.normal(size=shape)
    groups = patches.Groups.cubes(shape, (1, planes), side, 1)
    components = patches.decompose(patches.as_tile(scene), groups, 0.5)

    expected = []
    for vector in components.vectors:
        cube = vector[: groups.pixels].reshape(planes, side, side)
        steps = []
        for z, line, at in np.ndindex(planes, side, side - 1):
            steps.append(cube[z, line, at + 1] - cube[z, line, at])
            steps.append(cube[z, at + 1, line] - cube[z, at, line])
        expected.append(np.mean(np.square(steps)) / np.mean(np.square(cube)) / 2)

    found = _roughness(components, groups)
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert found[:2].max() < 0.2  # The wave.
    assert found[2:].mean() == pytest.approx(1, abs=0.1)
