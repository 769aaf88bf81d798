"""napari layers in, new layers out. Nothing here needs Qt or a window.

Each result lies exactly on its source, and holds the record of how it was made in
``layer.metadata["napari-nlpca"]``.
"""

from ._files import open_layers, save_layers
from ._functions import cluster_layer, denoise_layer

__all__ = ["cluster_layer", "denoise_layer", "open_layers", "save_layers"]
