"""The small fitted functions that tell noise from the scene, in place of hand-set thresholds.

Each is a perceptron that is applied to every row of a set: to each frequency of a spectrum, or to
each place in a frame. Its second layer also sees the mean of the first over the set, so that a row
is judged in the light of the others (Zaheer et al. 2017, doi:10.48550/arXiv.1703.06114).
`benchmarks/fit_estimator.py` fits the weights, on simulated frames alone.
"""

from __future__ import annotations

import functools
from importlib import resources
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Singles = NDArray[np.float32]


class Network(NamedTuple):
    """The weights of each layer, as (inputs, outputs). A last row more is the bias."""

    first: Singles
    context: Singles
    second: Singles
    third: Singles
    last: Singles

    def layers(self, features: Singles) -> list[Singles]:
        """Every layer's values for `features` of shape (sets, rows, features)."""
        one = np.maximum(_affine(features, self.first), 0)
        two = _affine(one, self.second) + one.mean(axis=1, keepdims=True) @ self.context
        three = _affine(np.maximum(two, 0, out=two), self.third)
        return [one, two, three, _affine(np.maximum(three, 0, out=three), self.last)]

    def __call__(self, features: Singles) -> Singles:
        return self.layers(features)[-1]


@functools.cache
def fitted(name: str) -> Network:
    """The network that ships as `name`.npz."""
    with (resources.files(__package__) / f"{name}.npz").open("rb") as file, np.load(file) as stored:
        return Network(*(stored[layer].astype(np.float32) for layer in Network._fields))


def _affine(values: Singles, weights: Singles) -> Singles:
    result = values.reshape(-1, values.shape[-1]) @ weights[:-1]
    result += weights[-1]
    return result.reshape(*values.shape[:-1], -1)
