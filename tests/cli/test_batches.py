import os
import re
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal

import napari_nlpca as nl
from napari_nlpca._files import open_image
from napari_nlpca._stacks import tiles
from napari_nlpca._stacks.plan import Plan

QUICK = "--noise 10 --preset fast"


def names(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())


def test_a_bad_file_is_reported_and_the_rest_go_on(nlpca, noisy):
    stacks = {name: noisy(f"raw/{name}.tif", seed=ord(name)) for name in "abc"}
    whole = Path("raw/b.tif").read_bytes()
    Path("raw/b.tif").write_bytes(whole[:5000])
    done = nlpca(f"denoise raw gone.tif -o out {QUICK}", status=1)
    assert "b.tif: is truncated" in done.err
    assert "gone.tif: cannot be read" in done.err
    assert "2 written, 0 skipped, 2 failed" in done.err
    assert names("out") == ["a.ome.tif", "c.ome.tif"]

    Path("raw/b.tif").write_bytes(whole)
    assert "1 written, 2 skipped" in nlpca(f"denoise raw -o out {QUICK}").err
    for name, stack in stacks.items():
        expected = nl.denoise(stack, noise=10, preset="fast")
        assert_array_equal(tifffile.imread(f"out/{name}.ome.tif"), expected)


def test_damage_deep_in_a_file_leaves_no_result(nlpca, noisy):
    tifffile.imwrite("bad.tif", noisy(shape=(5, 40, 48)), compression="zlib")
    with tifffile.TiffFile("bad.tif") as tiff, Path("bad.tif").open("r+b") as file:
        file.seek(tiff.pages[4].dataoffsets[0])
        file.write(bytes(100))
    assert "bad.tif: is damaged" in nlpca(f"denoise bad.tif in.tif -o out {QUICK}", status=1).err
    assert [name for name in names("out") if name.endswith(".tif")] == ["in.ome.tif"]


@pytest.mark.parametrize(
    ("format", "suffix"), [("imagej", ".tif"), ("ome-tiff", ".ome.tif"), ("OME-Zarr", ".ome.zarr")]
)
def test_inputs_with_one_name_get_results_of_their_own(nlpca, noisy, format, suffix):
    stacks = [noisy(f"day{day}/a.tif", seed=day) for day in (1, 2)]
    nlpca(f"denoise day1/a.tif day2/a.tif day1/a.tif -o out --format {format} --strength 0")
    assert names("out") == [f"day1_a{suffix}", f"day2_a{suffix}"]
    assert_array_equal(open_image(f"out/day2_a{suffix}").data, stacks[1])


def test_names_grow_only_as_far_as_they_must(nlpca):
    for folder in ("a/pos", "b/pos"):
        Path(folder).mkdir(parents=True)
        np.save(f"{folder}/x.npy", np.ones((8, 8)))
    tifffile.imwrite("b/pos/x.tif", np.ones((8, 8)))
    nlpca("denoise a/pos b/pos -o out --strength 0 --noise 1")
    assert names("out") == ["a_pos_x.ome.tif", "b_pos_x_npy.ome.tif", "b_pos_x_tif.ome.tif"]


def test_several_inputs_need_a_folder(nlpca, noisy):
    noisy("a.tif")
    noisy("b.tif")
    assert "Give a folder" in nlpca("denoise a.tif b.tif -o out.tif", status=1).err
    assert names() == ["a.tif", "b.tif"]


def test_every_position_of_a_file_gets_a_result(nlpca, noisy):
    stacks = [noisy(seed=seed, shape=(2, 20, 24)) for seed in (0, 1)]
    with tifffile.TiffWriter("wells.ome.tif") as tiff:
        for stack in stacks:
            tiff.write(stack, metadata={"axes": "TYX"})
    nlpca("denoise wells.ome.tif -o out.ome.tif --strength 0")
    assert_array_equal(tifffile.imread("out.ome.tif"), stacks[0])
    assert_array_equal(tifffile.imread("out_image2.ome.tif"), stacks[1])


@pytest.mark.parametrize("out", ["out.tif", "out.zarr"])
def test_nothing_is_overwritten_unasked(nlpca, noisy, out):
    stack = noisy()
    nlpca(f"denoise in.tif -o {out} --strength 0")
    message = nlpca(f"denoise in.tif -o {out} {QUICK}", status=1).err
    assert "strength was 0.0, is 1.0" in message
    assert "--overwrite" in message
    assert_array_equal(open_image(out).data, stack)
    nlpca(f"denoise in.tif -o {out} {QUICK} --overwrite")
    assert_array_equal(open_image(out).data, nl.denoise(stack, noise=10, preset="fast"))

    noisy(seed=1)
    assert "input has changed" in nlpca(f"denoise in.tif -o {out} {QUICK}", status=1).err
    assert names() == ["in.tif", out]


def test_a_folder_that_is_no_store_is_never_replaced(nlpca, noisy):
    noisy()
    noisy("mine.zarr/thesis.tif")
    assert "no image file" in nlpca("denoise in.tif -o mine.zarr --overwrite", status=1).err
    assert names("mine.zarr") == ["thesis.tif"]


@pytest.mark.parametrize(
    "command",
    [
        "in.tif -o in.tif",
        "in.tif -o frames/../in.tif",
        "in.tif -o link.tif",
        "link.tif -o in.tif",
        "in.tif -o out.tif --labels in.tif",
        "frames -o frames/t1.tif",
        "frames -o frames",
        "store.zarr -o store.zarr",
        "store.zarr/0 -o store.zarr",
        "store.zarr -o store.zarr/deep/out.tif",
    ],
)
def test_an_input_is_never_overwritten(nlpca, noisy, command):
    zarr.create_group("store.zarr").create_array("0", data=noisy())
    os.link("in.tif", "link.tif")
    for t in (1, 2):
        noisy(f"frames/t{t}.tif", "YX", (20, 24))

    def everything():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    before = everything()
    assert "input" in nlpca(f"denoise {command} --overwrite {QUICK}", status=1).err
    assert everything() == before


def test_labels_do_not_take_the_results_name(nlpca, noisy):
    noisy()
    assert "twice" in nlpca("denoise in.tif -o a.tif --labels a.tif --overwrite", status=1).err


def test_a_result_that_cannot_fit_the_disk_is_refused_at_once(nlpca, noisy, monkeypatch):
    noisy()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(9, 0, 20_000))
    message = nlpca("denoise in.tif -o out.tif", status=1).err
    assert "out.tif: needs 46.08 kB of disk" in message
    assert names() == ["in.tif"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_disk_that_fills_up_costs_neither_the_input_nor_the_work(nlpca, noisy):
    stack = noisy(shape=(8, 40, 48))
    command = "denoise in.tif -o out.tif --strength 0 --noise 1"
    limited = (
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000));"
        f"from napari_nlpca._cli import main; main({command.split()})"
    )
    done = subprocess.run([sys.executable, "-B", "-c", limited], capture_output=True, text=True)
    assert done.returncode == 1
    assert "error: in.tif: out.tif: cannot be written: File too large." in done.stderr
    assert names() == ["in.tif", "out.tif.unfinished"]
    assert "8 of 8 frames or tiles were finished" in nlpca(command).err
    assert_array_equal(tifffile.imread("out.tif"), stack)


@pytest.mark.parametrize("out", ["out.tif", "out.zarr"])
def test_the_tiles_of_a_large_frame_stream_through(nlpca, noisy, monkeypatch, out):
    monkeypatch.setattr(tiles, "WHOLE", 64**2)
    monkeypatch.setattr(tiles, "TILE", 64)
    frame = noisy("plain.tif", "YX", (100, 150))
    tifffile.imwrite("in.tif", frame, tile=(48, 48), compression="lzw")
    nlpca(f"denoise in.tif -o {out} {QUICK}")
    assert_array_equal(open_image(out).data, nl.denoise(frame, noise=10, preset="fast"))


def test_memory_does_not_grow_with_the_stack(nlpca, noisy):
    stack = noisy(shape=(100, 256, 256))
    noisy("short.tif", shape=(2, 256, 256))
    nlpca("denoise short.tif -o warm.tif --strength 0 --noise 1")
    tracemalloc.start()
    nlpca("denoise in.tif -o out.tif --strength 0 --noise 1 --workers 1")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stack.nbytes / 3
    assert_array_equal(tifffile.imread("out.tif"), stack.astype(np.float32))


def test_images_that_cannot_be_read_are_reported_unless_they_were_exported(nlpca, noisy):
    noisy("raw/cell10.ome.tif")
    for name in ("cell10.czi", "cell10.oib", "cell1.OIR"):
        Path("raw", name).write_bytes(bytes(300))
    said = nlpca("denoise raw -o clean --preset fast", 1).err
    assert "cell1.OIR: is in no format" in said
    assert "export of cell10.czi, which was passed over" in said
    assert "oib" not in said
    assert [path.name for path in Path("clean").iterdir()] == ["cell10.ome.tif"]


def test_a_store_that_lost_a_chunk_is_not_skipped_as_whole(nlpca, noisy):
    noisy()
    command = "denoise in.tif -o out.zarr --labels labels.zarr --preset fast"
    nlpca(command)
    whole = open_image("out.zarr").data[...]
    assert nlpca(command).out.count("Skipped") == 2
    Path("out.zarr/0/c/1/0/0").unlink()
    assert "chunks are missing" in nlpca(command, 1).err
    nlpca(f"{command} --overwrite")
    assert_array_equal(open_image("out.zarr").data, whole)


def test_the_name_of_a_format_that_is_not_written_makes_no_folder(nlpca, noisy):
    noisy()
    assert "cannot be written" in nlpca("denoise in.tif -o out.czi", 2).err


def test_numbered_files_can_be_kept_separate(nlpca, noisy):
    cells = [noisy(f"raw/cell{n}.tif", "YX", (20, 24), seed=n) for n in (1, 2)]
    nlpca("denoise raw -o merged --strength 0 --noise 1")
    assert names("merged") == ["raw.ome.tif"]
    nlpca("denoise raw -o apart --strength 0 --noise 1 --separate")
    assert names("apart") == ["cell1.ome.tif", "cell2.ome.tif"]
    assert_array_equal(tifffile.imread("apart/cell2.ome.tif"), cells[1])


def test_joint_names_an_unnamed_axis_and_refuses_a_missing_one(nlpca, noisy):
    np.save("bare.npy", noisy())
    said = nlpca("denoise bare.npy in.tif -o out --joint z --strength 0 --noise 1", status=1).err
    assert "error: in.tif" in said
    result = open_image("out/bare.ome.tif")
    assert (result.axes, result.record["joint"]) == ("ZYX", "Z")
    assert "neighbors" in nlpca("denoise in.tif -o out --joint T --neighbors 1", status=2).err


@pytest.mark.parametrize(("room", "said"), [(340e6, "Using 2 of 8 threads"), (1e6, "ask for more")])
def test_fewer_threads_work_where_memory_is_short(nlpca, noisy, monkeypatch, room, said):
    noisy(shape=(8, 256, 256))
    monkeypatch.setattr("napari_nlpca._batch.memory.available_memory", lambda: int(room))
    run, threads = Plan.run, []
    monkeypatch.setattr(Plan, "run", lambda *a, **k: (threads.append(k["workers"]), run(*a, **k)))
    assert said in nlpca("denoise in.tif -o out.tif --strength 0 --noise 1 --workers 8").err
    assert threads == [2 if room > 1e8 else 1]


def test_wells_are_named_in_the_list_and_in_the_results(nlpca, noisy):
    for well in ("B02", "B03"):
        for channel in (1, 2):
            noisy(f"plate/p_{well}_s1_w{channel}.tif", "YX", (8, 8))
    listed = nlpca("denoise plate -o out --strength 0 --noise 1").out.splitlines()
    for well, line, name in zip(("B02", "B03"), listed, names("out"), strict=True):
        assert well in name
        assert line.startswith(f"Wrote {Path('out', name)} ({well}")
        assert well in open_image(Path("out", name)).acquisition.title


def test_a_movies_gain_is_reported(nlpca, scene, rng):
    clean = scene[:64, :64]
    stack = rng.normal(clean, 10, (36, 64, 64))
    tifffile.imwrite("in.tif", stack, ome=True, metadata={"axes": "TYX"})
    said = nlpca(f"denoise in.tif -o out.tif {QUICK}").err
    true = 20 * np.log10(np.std(stack - clean) / np.std(tifffile.imread("out.tif") - clean))
    gain = re.search(r"note: in.tif: The gain is ([0-9.]+) dB", said)
    assert float(gain[1]) == pytest.approx(true, abs=1)
