"""From a two-channel z-stack on disk to a calibrated, denoised file, with no window."""

import numpy as np
import tifffile

from napari_nlpca.layers import denoise_layer, open_layers, save_layers

# A simulated nucleus in a simulated cell stands in for your file.
radius = np.hypot(*np.mgrid[-32:32, -32:32])
photons = 10 + 40 * np.array([[radius < 12, radius < 26]] * 4)
sizes = {"PhysicalSizeZ": 0.5, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
tifffile.imwrite(
    "cell.ome.tif",
    np.random.default_rng(0).poisson(photons).astype(np.uint16),
    metadata={"axes": "ZCYX", "Channel": {"Name": ["DNA", "actin"]}, **sizes},
)

channels = open_layers("cell.ome.tif")  # a layer for each channel, with scale and units
results = [denoise_layer(layer, preset="fast") for layer in channels]
save_layers(results, "cell_denoised.ome.tif")  # one file of two channels

reopened = open_layers("cell_denoised.ome.tif")
for layer in reopened:
    print(layer.name, layer.scale, layer.units[-1], layer.metadata["napari-nlpca"]["preset"])
