"""How quickly the widgets answer, in a real window.

    xvfb-run -a python -m benchmarks.responsiveness DATA

Every method must have been used before, or its compilation is waited for first. The first compile
is timed in a second process with an empty cache.
"""

import argparse
import gc
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import psutil

SIGMA = 25
HEAD_START = 10  # seconds from the opening of a widget to its first Run
PATIENCE = 300  # seconds
PARTS = "preview", "stalls", "labels", "cancel", "growth", "compile"


def wait(condition):
    """Run Qt's event loop until `condition` holds, and return its longest stall in seconds."""
    from qtpy.QtCore import QEventLoop, Qt, QTimer

    loop, timer, ticks = QEventLoop(), QTimer(), [time.perf_counter()]

    def tick():
        ticks.append(time.perf_counter())
        if condition() or ticks[-1] - ticks[0] > PATIENCE:
            loop.quit()

    timer.setTimerType(Qt.TimerType.PreciseTimer)
    timer.timeout.connect(tick)
    timer.start(5)
    loop.exec()
    timer.stop()
    if not condition():
        raise TimeoutError("The widget did not finish.")
    return max(np.diff(ticks))


def pause(seconds):
    end = time.perf_counter() + seconds
    return wait(lambda: time.perf_counter() > end)


def stall(action, finished):
    """The longest stall from a click until its result has been drawn."""
    start = time.perf_counter()
    action()
    return max(time.perf_counter() - start, wait(finished), pause(0.3))


def working():
    return [thread for thread in threading.enumerate() if thread.name.startswith("nlpca")]


class Window:
    """A viewer with one noisy image."""

    def __init__(self, data):
        import napari

        clean = iio.imread(sorted((data / "classic" / "Set12").glob("*.png"))[8]).astype("f4")
        self.clean = clean
        self.stack = clean + np.random.default_rng(0).normal(0, SIGMA, (4, *clean.shape))
        self.viewer = napari.Viewer()
        self.viewer.window.resize(1280, 768)

    def open(self, image, title="ACVA", warm=True):
        self.viewer.layers.clear()
        self.viewer.window.remove_dock_widget("all")
        self.viewer.add_image(image.astype("f4"), name="noisy")
        widget = self.viewer.window.add_plugin_dock_widget("napari-nlpca", f"Denoise ({title})")[1]
        wait(lambda: widget.idle or not warm)
        pause(0.2)
        return widget

    def drop_results(self):
        del self.viewer.layers[1:]


def preview(window):
    import bm3d

    widget = window.open(window.stack[0, 128:384, 128:384])
    times = []
    for _ in range(6):
        widget.preview.forget()  # so that each picture also waits for the noise to be measured
        start = time.perf_counter()
        widget.live.value = True
        wait(lambda: len(window.viewer.layers) == 2)
        times.append(time.perf_counter() - start)
        wait(lambda: widget.preview.refined)
        widget.live.value = False
        pause(0.1)
    start = time.perf_counter()
    bm3d.bm3d(window.stack[0], SIGMA)
    peer, ours = time.perf_counter() - start, statistics.median(times[1:])
    figure = f"{ours:.2f} s, 1/{peer / ours:.0f} of {peer:.1f} s"
    yield "First picture of a 256x256 preview, warm, ACVA", figure, "under 1/20 of `bm3d`, 512x512"


def stalls(window):
    widget = window.open(window.stack)
    for what, action, finished in (
        ("a preview", widget.live.native.click, lambda: widget.preview.refined),
        ("a run of 4x512x512, with labels", widget.run.native.click, lambda: widget.idle),
    ):
        yield (
            f"Longest stall during {what}",
            f"{1e3 * stall(action, finished):.0f} ms",
            "under 200 ms",
        )


def timed_run(window, widget):
    """The seconds from Run until the image is there, and until the labels are too."""
    start = time.perf_counter()
    widget.run.native.click()
    wait(lambda: len(window.viewer.layers) > 1)
    image = time.perf_counter() - start
    wait(lambda: not widget.busy)
    return image, time.perf_counter() - start


def labels(window):
    noise = np.random.default_rng(1).normal(0, SIGMA, (16, *window.clean.shape))
    widget = window.open(window.clean + noise)
    widget.axes.value = "ZYX"
    for joint in ("", "Z"):
        widget.joint.boxes["Z"].value = bool(joint)
        shares = []
        for _ in range(4):
            wait(lambda: widget.idle)
            image, both = timed_run(window, widget)
            shares.append(both / image - 1)
            window.drop_results()
        way = "planes together" if joint else "plane by plane"
        what = f"What labels add to a run of 16x512x512, {way}"
        yield what, f"{statistics.median(shares[1:]):.0%}", "at most 30%"


def first_compile(window):
    widget = window.open(window.stack[0], warm=False)
    longest = pause(HEAD_START)
    yield (
        "Longest stall while the first widget ever compiles",
        f"{1e3 * longest:.0f} ms",
        "under 200 ms",
    )
    image, _ = timed_run(window, widget)
    what = f"From the first Run ever to its 512x512 image, {HEAD_START} s after the widget opened"
    yield what, f"{image:.1f} s", "under 5 s"


def cancel(window):
    import napari_nlpca as nl
    from napari_nlpca._methods import METHODS
    from napari_nlpca._methods.base import PRESETS

    for method in METHODS.values():
        widget = window.open(np.tile(window.stack, (8, 1, 1)), method.title)
        widget.form.noise.value, widget.form.sigma.value = "sigma", str(SIGMA)
        times = []
        for preset in PRESETS:
            nl.denoise(window.stack[0, :32, :32], method.name, preset=preset, noise=SIGMA)
            widget.form.preset.value = preset
            widget.run.native.click()
            pause(0.5)
            assert widget.busy
            start = time.perf_counter()
            widget.cancel.native.click()
            wait(lambda: not working())
            times.append(f"{time.perf_counter() - start:.2f}")
        pause(0.1)
        figure = f"{' / '.join(times)} s, {len(window.viewer.layers) - 1} layers left"
        yield f"Cancel {method.title}, {' / '.join(PRESETS)}", figure, "within 1 s, none left"


def growth(window):
    widget = window.open(window.stack[0, :192, :192])

    def work(previews, runs):
        widget.live.value = True
        for number in range(previews):
            widget.form.strength.value = 0.8 + number / 100
            wait(lambda: widget.preview.refined)
        for _ in range(runs):
            widget.run.native.click()
            wait(lambda: widget.idle)
            window.drop_results()
        pause(0.3)
        gc.collect()
        process = psutil.Process()
        return np.array(
            [process.num_threads(), len(window.viewer.layers), process.memory_info().rss]
        )

    before = work(5, 5)
    threads, layers, memory = work(50, 20) - before
    figure = (
        f"{threads:+d} threads, {layers:+d} layers, {memory / 1e6:+.0f} MB on {before[2] / 1e6:.0f}"
    )
    yield "50 previews and 20 runs of 192x192, results removed", figure, "no growth"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that holds classic/Set12")
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    parser.add_argument("--cold", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        os.environ["NAPARI_CONFIG"] = str(Path(scratch) / "settings.yaml")
        if arguments.cold:
            parts = [first_compile]
        else:
            print("| What | Measured | Target |\n| --- | --- | --- |", flush=True)
            parts = [globals()[name] for name in arguments.only if name != "compile"]
        if parts:
            window = Window(arguments.data)
            for part in parts:
                for row in part(window):
                    print("|", " | ".join(row), "|", flush=True)
            window.viewer.close()
        if "compile" in arguments.only and not arguments.cold:
            command = [sys.executable, "-m", __spec__.name, str(arguments.data), "--cold"]
            subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": scratch}, check=True)


if __name__ == "__main__":
    main()
