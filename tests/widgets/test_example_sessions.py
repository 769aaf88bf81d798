"""The scripts in docs/examples run, and do what they say."""

import runpy
from pathlib import Path

import napari
import numpy as np
import pytest

from napari_nlpca._files import open_image

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


@pytest.fixture
def run(make_napari_viewer, monkeypatch, tmp_path):
    """Run an example in an empty folder, with a viewer that closes after the test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(napari, "Viewer", make_napari_viewer)
    monkeypatch.setattr(napari, "run", lambda: None)
    return lambda name: runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_every_example_is_tested_and_in_the_manual():
    index = (EXAMPLES / "index.md").read_text(encoding="utf-8")
    for script in EXAMPLES.glob("*.py"):
        assert f"test_{script.stem}" in globals()
        assert f"{{literalinclude}} {script.name}" in index


def test_frame_by_frame(run, capsys):
    made = run("frame_by_frame")
    noisy, clean, denoised = (made[name].data for name in ("noisy", "reference", "denoised"))
    assert np.std(denoised - clean) < np.std(noisy - clean) / 2
    assert made["clusters"].data.max() == 4
    assert "0.5 too weak\n1.0 good\n" in capsys.readouterr().out


def test_whole_experiment(run):
    made = run("whole_experiment")
    for result, photons in zip(made["results"], made["photons"], strict=True):
        assert np.std(result.data - photons) < np.sqrt(photons.mean()) / 2
    before, after = made["flat"].groupby("image", sort=False)[["mean", "std"]].mean().to_numpy()
    assert after[0] == pytest.approx(before[0], rel=0.03)
    assert after[1] < before[1] / 3
    nuclei = made["table"].query("image == 'DNA'")
    assert list(nuclei["size"]) == pytest.approx([4 * np.pi * 2.4**2] * 2, rel=0.35)
    assert len(Path("nuclei.csv").read_text(encoding="utf-8").splitlines()) == 5


def test_calibrated_camera(run):
    made = run("calibrated_camera")
    assert made["camera"].gain == pytest.approx(2, rel=0.03)
    error = made["denoised"].data - 2 * made["cell"]
    assert error.mean(axis=0).std() < 0.2 * made["offsets"].mean(axis=0).std()


def test_headless_batch(run):
    made = run("headless_batch")
    for well in ("A1", "A2"):
        stored = open_image(f"plate/{well}.zarr")
        assert stored.axes == "CYX"
        assert np.std(stored.data[1] / 8 - made["photons"]) < np.sqrt(made["photons"].mean()) / 2
        assert len(Path(f"plate/{well}.csv").read_text().splitlines()) == 3


def test_open_and_save(run, capsys):
    made = run("open_and_save")
    assert "cell_denoised actin [0.5 0.1 0.1] micrometer fast" in capsys.readouterr().out
    for channel, layer in enumerate(made["reopened"]):
        photons = made["photons"][:, channel]
        assert np.std(layer.data - photons) < np.sqrt(photons.mean()) / 2
