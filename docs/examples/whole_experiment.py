"""Try a region of a two-channel z-stack, denoise all of it, and measure its nuclei."""

import napari
import numpy as np

from napari_nlpca import layers

# A simulated stack: two nuclei in one channel, stripes in the other.
_, y, x = np.mgrid[:4, :64, :64]
nuclei = (np.hypot(y - 18, x - 18) < 12) | (np.hypot(y - 44, x - 44) < 12)
photons = np.stack([10 + 90 * nuclei, 30 + 10 * np.sin(x / 2)])
place = {"scale": (1, 0.2, 0.2), "units": ("um",) * 3, "axis_labels": tuple("ZYX")}

viewer = napari.Viewer()
counts = np.random.default_rng(0).poisson(photons)
channels = viewer.add_image(counts, channel_axis=0, name=["DNA", "actin"], **place)

# Try the settings on the background of two planes: the mean should stay and the spread fall.
corner = viewer.add_shapes([[[0, 7.5], [4.5, 12.5]]], name="background", units=("um",) * 2)
trial = layers.denoise_layer(channels[0], joint="Z", frame=range(2), region=corner)
flat = layers.measure_layer(corner, [channels[0], trial]).query("plane < 2")
print(flat[["image", "plane", "mean", "std"]])

# Do both channels with the trial's settings, and lay the noisy left half over the results.
results = layers.denoise_channels(channels, **layers.settings_of(trial))
layers.show_results(viewer, results)
viewer.layers.extend(layers.wipe_layers(channels))

# The two brighter of three clusters are the nuclei. Measure each in both original channels.
clusters = layers.cluster_layer(channels[0], joint="Z", max_clusters=3)
layers.merge_clusters(clusters, [2, 3])
objects = viewer.add_layer(layers.mask_layer(clusters, [2], objects=True))
table = layers.measure_layer(objects, channels, out="nuclei.csv")
print(table[["image", "label", "size", "unit", "mean"]])

napari.run()
