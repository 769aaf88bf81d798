"""napari layers in, new layers out. Nothing here needs Qt or a window.

Each result lies exactly on its source, and holds the record of how it was made in
``layer.metadata["napari-nlpca"]``.
"""

from ._clusters import mask_layer, merge_clusters
from ._files import open_layers, save_layers
from ._functions import cluster_layer, denoise_channels, denoise_layer, settings_of
from ._measure import measure_layer
from ._showing import show_results, wipe_layers

__all__ = [
    "cluster_layer",
    "denoise_channels",
    "denoise_layer",
    "mask_layer",
    "measure_layer",
    "merge_clusters",
    "open_layers",
    "save_layers",
    "settings_of",
    "show_results",
    "wipe_layers",
]
