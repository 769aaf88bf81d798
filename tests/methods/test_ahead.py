import numpy as np

import napari_nlpca as nl
from napari_nlpca._methods import ahead
from napari_nlpca._patches import aggregation, clustering, pca, shrinkage

KERNELS = {
    "_split": clustering,
    "_merge": clustering,
    "_project": pca,
    "_aggregate": aggregation,
    "_decompose": pca,
}


def test_it_calls_the_kernels_of_a_run_with_the_same_types_but_not_the_eigensolver(monkeypatch):
    calls = set()

    def spy(name, kernel):
        def call(*arguments):
            calls.add((name, *map(str, map(kernel.typeof_pyval, arguments))))
            return kernel(*arguments)

        return call

    for name, module in KERNELS.items():
        monkeypatch.setattr(module, name, spy(name, getattr(module, name)))
    ahead.rehearse()
    rehearsed, wiener = set(calls), len(shrinkage.local_wiener.signatures)
    calls.clear()
    nl.denoise(np.random.default_rng(0).poisson(np.arange(48) + 50, (48, 48)), noise=5)
    assert rehearsed == {call for call in calls if call[0] != "_decompose"} != calls
    assert len(shrinkage.local_wiener.signatures) == wiener
