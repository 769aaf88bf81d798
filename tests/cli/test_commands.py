import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import napari_nlpca as nl
from napari_nlpca._cli import demo
from napari_nlpca._files import open_image
from napari_nlpca._methods import METHODS
from napari_nlpca._methods.base import parameters
from napari_nlpca._stacks.record import read_record
from napari_nlpca._stacks.settings import Settings


def test_help_and_version_import_nothing_heavy(nlpca):
    assert nlpca("--version").out == f"nlpca {nl.__version__}\n"
    command = [sys.executable, "-X", "importtime", "-m", "napari_nlpca", "denoise", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"napari", "qtpy", "dask", "numba", "scipy", "zarr", "tifffile"}
    assert all(name in done.stdout for name in METHODS)


def test_the_result_is_that_of_denoise_with_the_files_geometry(nlpca, noisy):
    names = ["[bold]GFP[/]", "<RFP> & co"]
    metadata = {"PhysicalSizeX": 0.2, "TimeIncrement": 3, "Channel": {"Name": names}}
    stack = noisy("in.tif", "TCYX", (2, 2, 48, 48), **metadata)
    before = Path("in.tif").read_bytes()
    assert nlpca("denoise in.tif -o out.ome.tif").out == "Wrote out.ome.tif\n"
    assert_array_equal(tifffile.imread("out.ome.tif"), nl.denoise(stack, axes="TCYX"), strict=True)
    result = open_image("out.ome.tif")
    assert (result.axes, result.scale) == ("TCYX", (3, 1, 1, 0.2))
    assert list(result.channel_names) == names
    assert_array_equal(nl.denoise(stack, **read_record(result.record).keywords()), result.data)
    assert Path("in.tif").read_bytes() == before
    assert sorted(path.name for path in Path().iterdir()) == ["in.tif", "out.ome.tif"]


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("--method ACVA --preset Fast --strength 1.5", {"preset": "fast", "strength": 1.5}),
        ("--axes zyx --neighbors 1 --workers 2", {"axes": "ZYX", "neighbors": 1}),
        ("--bayer --hot-pixels --dtype same", {"bayer": True, "hot_pixels": True, "dtype": "same"}),
        ("--set STEP=16", {"method": nl.Acva(step=16)}),
        ("--axes CYX --noise 5 --noise 20", {"axes": "CYX", "noise": [10, 5, 20]}),
    ],
)
def test_each_flag_is_the_keyword_of_its_name(nlpca, noisy, flags, keywords):
    stack = noisy()
    nlpca(f"denoise in.tif -o out.tif --noise 10 {flags}")
    expected = nl.denoise(stack, **({"noise": 10} | keywords))
    assert_array_equal(tifffile.imread("out.tif"), expected, strict=True)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_runs_and_lists_its_parameters(nlpca, noisy, name):
    frame = noisy("in.tif", "YX", (24, 24))
    nlpca(f"denoise in.tif -o out.tif --noise 10 --preset fast --method {name}")
    assert_array_equal(tifffile.imread("out.tif"), nl.denoise(frame, name, noise=10, preset="fast"))
    listed = nlpca(f"methods {name}").out
    assert all(key in listed and p.help in listed for key, p in parameters(METHODS[name]).items())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_settings_file_runs_and_flags_override_it(nlpca, noisy, encoding):
    stack = noisy()
    Settings(nl.Acva(step=16), noise=10, strength=2, bayer=True).save("s.json")
    Path("s.json").write_text(Path("s.json").read_text(), encoding, newline="\r\n")
    nlpca("denoise in.tif -o out.tif --settings s.json --strength 1.5 --no-bayer")
    expected = nl.denoise(stack, nl.Acva(step=16), noise=10, strength=1.5)
    assert_array_equal(tifffile.imread("out.tif"), expected)


@pytest.mark.parametrize("path", ["labels.tif", "labels.zarr"])
def test_labels_are_those_of_cluster_labels(nlpca, noisy, path):
    stack = noisy("in.tif", "TCYX", (2, 2, 40, 48), PhysicalSizeX=0.2)
    nlpca(f"denoise in.tif -o out.tif --noise 10 --labels {path} --max-clusters 3")
    labels = open_image(path)
    expected = nl.cluster_labels(stack, noise=10, axes="TCYX", max_clusters=3)
    assert_array_equal(labels.data[...], expected, strict=True)
    assert (labels.axes, labels.scale[-1]) == ("TYX", 0.2)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--method avca", "Did you mean 'acva'?"),
        ("--set stpe=8", "Did you mean 'step'?"),
        ("--set step=big", "whole number"),
        ("--set step", "NAME=VALUE"),
        ("--noise -1", "-1"),
        ("--noise nan", "nan"),
        ("--noise 1,5", "no number, and there is no such file"),
        ("--noise in.tif", "in.tif"),
        ("--settings none.json", "none.json: No such file"),
        ("--strength inf", "strength"),
        ("--neighbors -1", "neighbors"),
        ("--workers 0", "workers"),
        ("--axes TZ", "Y and X"),
        ("--format ome-zarr", ".ome.zarr"),
        ("--format hdf5", "ome-tiff"),
        ("--max-clusters 3", "--labels"),
        ("--labels l.tif --max-clusters 0", "from 1 to"),
        ("-o out.png", ".tif or .zarr"),
        ("--stength 1", "--strength"),
    ],
)
def test_a_wrong_command_says_why_and_writes_nothing(nlpca, noisy, flags, words):
    noisy()
    assert words in nlpca(f"denoise in.tif -o out.tif {flags}", status=2).err
    assert [path.name for path in Path().iterdir()] == ["in.tif"]


@pytest.mark.parametrize(("dtype", "words"), [(bool, "boolean"), (complex, "complex")])
@pytest.mark.parametrize("command", ["denoise a.npy -o out.tif", "noise a.npy"])
def test_an_array_of_no_intensities_is_refused_by_name(nlpca, command, dtype, words):
    np.save("a.npy", np.ones((8, 8), dtype))
    message = nlpca(command, status=1).err
    assert "a.npy" in message
    assert words in message


@pytest.mark.skipif(sys.platform == "win32", reason="Windows allows no such names")
def test_names_stay_text(nlpca, noisy):
    name = "[red]<a>&\x1b[2J{0}.tif"
    noisy(name, "CYX", (2, 40, 48), Channel={"Name": ["[/bold]", "b"]})
    done = nlpca(["denoise", name, "[b]x[/i].tif", "-o", "out", "--noise", "10"], status=1)
    assert "[red]<a>&\\x1b[2J{0}.ome.tif" in done.out
    assert "[b]x[/i].tif" in done.err
    assert open_image("out").record["run"]["input"] == name.removesuffix(".tif")
    assert "([/bold])" in nlpca(["noise", name]).out


def test_assumptions_and_warnings_are_plain_lines(nlpca):
    counts = np.random.default_rng(0).normal(np.linspace(0, 60, 96), 15, (2, 96, 96))
    np.save("a.npy", counts.clip(0).astype(np.uint16))
    lines = nlpca("denoise a.npy -o out.tif --preset fast").err.splitlines()
    assert any(line.startswith("note: a.npy") and "assumed TYX" in line for line in lines)
    assert any(line.startswith("warning: a.npy") and "clip" in line for line in lines)
    assert not any(".py" in line for line in lines)


def test_the_wait_for_the_compiler_is_explained_once(nlpca, noisy, monkeypatch):
    monkeypatch.setattr("napari_nlpca._parallel.progress.compiling.is_set", lambda: True)
    noisy()
    assert nlpca("denoise in.tif -o out.tif --noise 10").err.count("first run only") == 1


def test_a_log_gets_lines_of_progress_with_the_time_left(nlpca, noisy, monkeypatch):
    monkeypatch.setattr("napari_nlpca._cli.terminal._LOG_SECONDS", 0)
    noisy(shape=(6, 40, 48))
    log = nlpca("denoise in.tif -o out.tif --noise 10 --workers 1").err
    assert "progress: in.tif: 100%, 0:00:00 left" in log


def test_noise_is_reported_saved_and_used(nlpca):
    stack = np.random.default_rng(0).normal(100, [[[4]], [[10]]], (2, 128, 128))
    metadata = {"axes": "CYX", "Channel": {"Name": ["a", "b"]}}
    tifffile.imwrite("in.tif", stack, ome=True, metadata=metadata)
    report = json.loads(nlpca("noise in.tif --json --kind gaussian --save n.json").out)
    assert (report["version"], report["axes"], report["shape"]) == (1, "CYX", [2, 128, 128])
    assert [channel["name"] for channel in report["channels"]] == ["a", "b"]
    assert [c["sigma"] for c in report["channels"]] == pytest.approx([4, 10], rel=0.05)
    models = [nl.NoiseModel.load(f"n_c{n}.json") for n in (1, 2)]
    assert models == [nl.estimate_noise(frame, kind="gaussian") for frame in stack]

    nlpca("denoise in.tif -o out.tif --preset fast --noise n_c1.json --noise n_c2.json")
    expected = nl.denoise(stack, noise=models, axes="CYX", preset="fast")
    assert_array_equal(tifffile.imread("out.tif"), expected)
    assert "--overwrite" in nlpca("noise in.tif --save n.json", status=1).err
    assert "is an input" in nlpca("noise in.tif --axes TYX --save in.tif --overwrite", status=1).err


@pytest.mark.parametrize("single_frames", [False, True])
def test_calibrate_finds_the_camera(nlpca, single_frames):
    random = np.random.default_rng(0)
    for name, photons in {"dark": 0, "flat1": 50, "flat2": 200, "flat3": 800}.items():
        counts = 2 * random.poisson(photons, (2, 96, 96)) + random.normal(100, 3, (2, 96, 96))
        parts = {f"{name}_{n}": counts[n] for n in (0, 1)} if single_frames else {name: counts}
        for stem, part in parts.items():
            tifffile.imwrite(f"{stem}.tif", part.round().astype(np.uint16))
    flats = " ".join(map(str, Path().glob("flat*")))
    assert "read noise" in nlpca(f"calibrate {flats} --darks dark*.tif -o camera.json").out
    model = nl.NoiseModel.load("camera.json")
    assert (model.gain, model.read_noise, model.offset) == pytest.approx((2, 3, 100), rel=0.04)


def test_the_demo_without_a_display_writes_files_and_can_run_twice(nlpca, monkeypatch):
    sample = demo.fluorescence()
    noisy, clean = (layer[0][:2, 64:160, 64:160] for layer in sample)
    monkeypatch.setattr(demo, "fluorescence", lambda: [(noisy, *sample[0][1:])])
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    first = nlpca("demo")
    assert "no display" in first.err
    assert str(Path("nlpca-demo/comparison.png").absolute()) in first.out
    assert open_image("nlpca-demo/comparison.png").axes == "YXS"
    denoised = tifffile.imread("nlpca-demo/denoised.tif")
    assert np.std(denoised - clean) < 0.6 * np.std(noisy - clean.astype(float))
    assert len(np.unique(tifffile.imread("nlpca-demo/labels.tif"))) > 1
    assert nlpca("demo -o nlpca-demo").out.count("Skipped") == 2

    Path("noisy.tif").write_text("mine")
    assert "is not the sample" in nlpca("demo -o .", status=1).err
    assert Path("noisy.tif").read_text() == "mine"


def test_the_demo_with_a_display_docks_the_widget(nlpca, qtbot, monkeypatch):
    import napari

    seen = {}

    def look():
        viewer = napari.current_viewer()
        seen.update(layers=len(viewer.layers), docks=list(viewer.window.dock_widgets))
        viewer.close()

    monkeypatch.setattr(napari, "run", look)
    nlpca("demo")
    assert seen["layers"] == 1
    assert any("Denoise (ACVA)" in dock for dock in seen["docks"])
    assert not list(Path().iterdir())


def test_neighbours_that_do_not_exist_are_pointed_out(nlpca, noisy):
    noisy(axes="CYX")
    command = "denoise in.tif --neighbors 1 --preset fast"
    assert "no neighbours" in nlpca(f"{command} -o channels.tif").err
    assert "no neighbours" not in nlpca(f"{command} -o frames.tif --axes TYX").err


def test_a_noise_model_gets_its_folder_and_never_replaces_an_image(nlpca, noisy):
    noisy()
    other = noisy("other.tif")
    assert "name of an image" in nlpca("noise in.tif --save other.tif --overwrite", 1).err
    assert_array_equal(tifffile.imread("other.tif"), other)
    nlpca("noise in.tif --save models/noise.json")
    assert nl.NoiseModel.load("models/noise.json").variance(330) == pytest.approx(100, rel=0.3)
