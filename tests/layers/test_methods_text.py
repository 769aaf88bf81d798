"""The paragraph for a paper names the steps that ran, and no others."""

import dataclasses

import numpy as np
import pytest
from napari.layers import Image

import napari_nlpca as nl
from napari_nlpca._joint import fusion, schemes
from napari_nlpca._pipeline import low_counts, sensor, stabilise
from napari_nlpca._stacks.settings import Settings
from napari_nlpca.layers._methods_text import as_methods_text
from napari_nlpca.layers._run import Order, carry_out

PHOTONS = nl.NoiseModel.poisson_gaussian(1.0)
ROWS = dataclasses.replace(nl.NoiseModel.gaussian(2), row_noise=np.ones(5))
STEPS = {
    "Anscombe": (stabilise.Anscombe, "forward"),
    "binning": (low_counts.FewPhotons, "guide"),
    "whole rows": (sensor, "remove_structured"),
    "Hot pixels": (sensor, "remove_spikes"),
    "registered to each frame": (fusion, "fuse"),
    "Drift": (schemes.Drift, "find"),
    "three-dimensional": (schemes.cubes, "refine"),
}


@pytest.mark.parametrize(
    "settings",
    [
        {"noise": 2.0, "hot_pixels": True},
        {"noise": PHOTONS, "neighbors": 1},
        {"noise": PHOTONS, "joint": "T"},
        {"noise": ROWS},
        {"noise": PHOTONS, "strength": 0},
    ],
)
def test_a_step_is_named_if_and_only_if_it_ran(monkeypatch, settings):
    ran = set()

    def spy(words, step):
        return lambda *arguments, **options: ran.add(words) or step(*arguments, **options)

    for words, (owner, name) in STEPS.items():
        monkeypatch.setattr(owner, name, spy(words, getattr(owner, name)))
    scene = np.kron(np.random.default_rng(0).uniform(1, 40, (8, 8)), np.ones((4, 5, 5)))
    scene[:, 10:30, 10:30] *= np.arange(1, 5)[:, None, None]
    image = Image(np.random.default_rng(1).poisson(scene))
    order = Order.of([image], Settings(axes="TYX", preset="fast", **settings))
    carry_out(order)
    text = as_methods_text(order)
    assert {words for words in STEPS if words in text} == ran
    assert "whitened" not in text


def test_whitening_is_named_for_the_channels_that_have_it():
    blurred = dataclasses.replace(PHOTONS, correlation=np.array([[0.3, 1, 0.3]]))
    order = Order.of([Image(np.zeros((2, 8, 8)))], Settings(axes="CYX"))
    assert "Spatially correlated noise was whitened" in as_methods_text(order, [blurred] * 2)
    assert "called for it, spatially correlated" in as_methods_text(order, [blurred, PHOTONS])
    for words in ("coarser scales", "isolated spots", "means of large regions", "place and frame"):
        assert words in as_methods_text(order)


def test_a_doi_that_is_not_confirmed_is_not_cited():
    image = Image(np.zeros((8, 8)))
    acva, bas = (as_methods_text(Order.of([image], Settings(name))) for name in ("acva", "bas"))
    assert f"Image Processing, doi:{nl.Acva.doi}) as implemented" in acva
    assert "nonlocal similarity. IEEE Transactions on Image Processing) as implemented" in bas
