"""Check an installed napari-nlpca against its manifest; scripts/check-install runs this."""

import argparse
import importlib.util
import subprocess
import sys
import sysconfig
from pathlib import Path

import mrcfile
import npe2
import numpy as np
import tifffile
from napari.components import ViewerModel

import napari_nlpca as nl

PLUGIN = "napari-nlpca"


def check_discovery(declared):
    assert Path(nl.__file__).is_relative_to(sys.prefix), f"{nl.__file__} is not the installed copy"
    manager = npe2.PluginManager.instance()
    manager.discover()
    found = manager.get_manifest(PLUGIN).contributions
    for kind in ("widgets", "readers", "sample_data"):
        expected = [contribution.command for contribution in getattr(declared, kind)]
        assert [contribution.command for contribution in getattr(found, kind)] == expected
        print(f"napari finds {len(expected)} {kind}")


def check_samples_and_reader(declared):
    for sample in declared.sample_data:
        noisy, clean = ViewerModel().open_sample(PLUGIN, sample.key)
        assert noisy.data.shape == clean.data.shape
    volume = np.arange(240, dtype=np.float32).reshape(5, 6, 8)
    mrcfile.write("volume.mrc", volume)
    (layer,) = ViewerModel().open("volume.mrc", plugin=PLUGIN)
    np.testing.assert_array_equal(layer.data, volume)
    print("the samples and an MRC file open")


def check_demo():
    subprocess.run([Path(sysconfig.get_path("scripts")) / "nlpca", "demo", "-o", "."], check=True)
    clean = ViewerModel().open_sample(PLUGIN, "fluorescence")[1].data
    noisy, denoised, labels = (tifffile.imread(f"{n}.tif") for n in ("noisy", "denoised", "labels"))
    before, after = (nl.metrics.psnr(clean, image, data_range=255) for image in (noisy, denoised))
    assert after > before + 6, f"the demo went from {before:.1f} to only {after:.1f} dB"
    assert labels.shape == clean.shape
    assert labels.max() > 1
    together = nl.metrics.psnr(clean, nl.denoise(noisy, joint="T"), data_range=255)
    assert together > before + 6, f"its frames together reach only {together:.1f} dB"
    print(f"the demo gains {after - before:.1f} dB, and {together - before:.1f} dB with joint")


def check_widgets(declared):
    import napari

    viewer = napari.Viewer()
    for widget in declared.widgets:
        dock, _ = viewer.window.add_plugin_dock_widget(PLUGIN, widget.display_name)
        viewer.window.remove_dock_widget(dock)
    viewer.close()
    print("every widget opens")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manifest", type=Path, help="the checkout's napari.yaml")
    parser.add_argument("--window", action="store_true", help="Qt is installed: open the widgets")
    arguments = parser.parse_args()
    declared = npe2.PluginManifest.from_file(arguments.manifest).contributions
    check_discovery(declared)
    check_samples_and_reader(declared)
    check_demo()
    if arguments.window:
        check_widgets(declared)
    else:
        bindings = [
            name for name in ("PyQt5", "PyQt6", "PySide6") if importlib.util.find_spec(name)
        ]
        assert not bindings, f"the base install brought {bindings}"


if __name__ == "__main__":
    main()
