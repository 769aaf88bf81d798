"""The commands and their options. Each imports what it needs when it runs, so help is quick."""

import contextlib
import enum
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, NoReturn

import typer
from typer import Argument, Option

from napari_nlpca._cli.terminal import Terminal, emit, explain
from napari_nlpca._methods import METHODS
from napari_nlpca._methods.base import PRESETS, filled, parameters, reference
from napari_nlpca._text import choose


class Status(enum.IntEnum):
    """Exit statuses other than 0."""

    FAILED = 1
    MISUSED = 2
    INTERRUPTED = 130


app = typer.Typer(
    name="nlpca",
    help="Remove noise from microscopy, OCT and X-ray stacks, with the noise estimated from the "
    "image.",
    epilog="Exit status: 0 all done; 1 a file failed; 2 the command was wrong; 130 interrupted.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

Axes = Annotated[
    str | None,
    Option(metavar="LETTERS", help="One letter an axis, such as TZCYX. Default: as the file says."),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace results that exist; never inputs.")]


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command line and exit with its status."""
    try:
        app(arguments, prog_name="nlpca")
    except SystemExit as end:
        # A thread that is inside numba's compiler cannot be stopped, and exit would wait for it.
        if end.code and any(thread.name == "nlpca-worker" for thread in threading.enumerate()):
            sys.stdout.flush()
            os._exit(int(end.code))
        raise
    sys.exit(0)


@contextlib.contextmanager
def _reporting(terminal: Terminal, status: Status = Status.FAILED) -> Iterator[None]:
    """Show progress and warnings, and turn whatever goes wrong into an exit status."""
    with _exiting(terminal, status), terminal.watching():
        yield


@contextlib.contextmanager
def _exiting(terminal: Terminal, status: Status = Status.FAILED) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        terminal.say("stopped", "Interrupted.", "red")
        raise typer.Exit(Status.INTERRUPTED) from None
    except BrokenPipeError:
        raise  # the reader has gone, as `head` does, and typer ends quietly
    except Exception as error:
        terminal.say("error", explain(error), "red")
        raise typer.Exit(status) from None
    if terminal.failures:
        raise typer.Exit(Status.FAILED)


def _show_version(asked: bool) -> None:
    if asked:
        from napari_nlpca import __version__

        emit(f"nlpca {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Holds the options that come before a command."""


@app.command()
def demo(
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="DIR", help="Write files here, and open no window."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Denoise a built-in simulated time-lapse.

    With a display, this opens napari on it with the widget docked. Without one, or with -o, it
    writes noisy.tif, denoised.tif, labels.tif and comparison.png (by default to nlpca-demo).
    """
    terminal = Terminal()
    with _reporting(terminal):
        from napari_nlpca._cli import demo as sample

        obstacle = None if output else sample.why_no_window()
        if obstacle:
            terminal.note(f"{obstacle}, so the demo writes files instead of opening napari.")
        if output or obstacle:
            sample.write_files(output or Path("nlpca-demo"), terminal, overwrite=overwrite)
            return
    with _exiting(terminal):
        sample.open_window()


@app.command()
def denoise(
    inputs: Annotated[
        list[Path],
        Argument(metavar="IN", help="Files, Zarr stores, or folders of frames, slices or files."),
    ],
    output: Annotated[
        Path,
        Option(
            "--output", "-o", metavar="OUT", help="A .tif, .zarr, .mrc or .dcm name, or a folder."
        ),
    ],
    method: Annotated[
        str | None, Option(metavar="NAME", help=f"{', '.join(METHODS)}. Default: acva.")
    ] = None,
    preset: Annotated[
        str | None, Option(metavar="NAME", help=f"{', '.join(PRESETS)}. Default: balanced.")
    ] = None,
    strength: Annotated[
        float | None,
        Option(metavar="FACTOR", help="Multiplies the noise level that is assumed. Default: 1."),
    ] = None,
    noise: Annotated[
        list[str] | None,
        Option(
            metavar="SIGMA|FILE",
            help="A Gaussian sigma or a noise model file; repeat it for one a channel. "
            "Default: auto, which estimates it.",
        ),
    ] = None,
    axes: Axes = None,
    neighbors: Annotated[
        int | None, Option(metavar="N", help="Frames on each side to fuse with. Default: 0.")
    ] = None,
    joint: Annotated[
        str | None,
        Option(
            metavar="LETTERS",
            help="Axes to denoise together: Z, T, C, S or several. Default: frame by frame.",
        ),
    ] = None,
    where_present: Annotated[
        bool,
        Option("--where-present", help="Do without an axis of --joint in the images that lack it."),
    ] = False,
    bayer: Annotated[
        bool | None, Option("--bayer/--no-bayer", help="The frames are a camera's raw mosaic.")
    ] = None,
    hot_pixels: Annotated[
        bool | None, Option("--hot-pixels/--no-hot-pixels", help="Remove hot pixels too.")
    ] = None,
    dtype: Annotated[
        str | None,
        Option(metavar="TYPE", help="float32, or same, which rounds and clips. Default: float32."),
    ] = None,
    assignments: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="NAME=VALUE",
            help="A parameter of the method; repeat it for more. `nlpca methods` lists them.",
        ),
    ] = None,
    labels: Annotated[
        Path | None, Option(metavar="PATH", help="Write cluster labels too: a name or a folder.")
    ] = None,
    max_clusters: Annotated[
        int | None, Option(metavar="N", help="Merge the labels down to this many.")
    ] = None,
    settings: Annotated[
        Path | None, Option(metavar="FILE", help="A settings file. Other options override it.")
    ] = None,
    format: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="ome-tiff, imagej, ome-zarr, mrc or dicom. Default: by OUT's extension.",
        ),
    ] = None,
    separate: Annotated[
        bool,
        Option("--separate", help="A folder's numbered files are separate images, not one stack."),
    ] = False,
    workers: Annotated[
        int | None, Option(metavar="N", help="Threads on this machine. Default: one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on the dask cluster with this scheduler.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Denoise files, keeping their axes and pixel sizes.

    A bad file is reported and the rest go on. After an interruption the same command continues:
    finished results are skipped, and an unfinished one goes on from its finished frames.
    """
    terminal = Terminal()
    with _reporting(terminal, Status.MISUSED):
        from napari_nlpca._batch.jobs import Batch
        from napari_nlpca._batch.run import run_batch
        from napari_nlpca._cli.options import settings_from
        from napari_nlpca._files.places import Destination
        from napari_nlpca._stacks.limits import check_count, worker_count

        if max_clusters is not None:
            from napari_nlpca._labels.table import MAX_CLUSTERS

            check_count(max_clusters, "--max-clusters", 1, MAX_CLUSTERS)
            if not labels:
                raise ValueError("--max-clusters applies to labels; ask for them with --labels.")
        chosen = settings_from(
            settings,
            method,
            assignments or [],
            noise or [],
            preset=preset,
            strength=strength,
            axes=axes,
            neighbors=neighbors,
            joint=joint,
            bayer=bayer,
            hot_pixels=hot_pixels,
            dtype=dtype,
        )
        results = Destination.of(output, format)
        batch = Batch(
            inputs,
            results,
            chosen,
            None if labels is None else results.for_labels(labels),
            max_clusters,
            overwrite,
            worker_count(workers),
            scheduler,
            separate,
            where_present,
        )
    with _reporting(terminal):
        run_batch(batch, terminal)
        if terminal.made + terminal.kept + terminal.failures > 1 + bool(labels):
            terminal.say(
                "done",
                f"{terminal.made} written, {terminal.kept} skipped, {terminal.failures} failed.",
            )


@app.command()
def noise(
    source: Annotated[Path, Argument(metavar="IN", help="A file, a store or a folder of frames.")],
    as_json: Annotated[bool, Option("--json", help="Print JSON, for scripts.")] = False,
    save: Annotated[
        Path | None,
        Option(metavar="FILE", help="Save the model for --noise; channels get _c1, _c2, ..."),
    ] = None,
    kind: Annotated[
        str, Option(metavar="NAME", help="auto, gaussian, poisson-gaussian or speckle.")
    ] = "auto",
    axes: Axes = None,
    overwrite: Overwrite = False,
) -> None:
    """Estimate the noise of each channel of an image."""
    terminal = Terminal()
    with _reporting(terminal, Status.MISUSED):
        from napari_nlpca._cli.noise import report_noise
        from napari_nlpca._noise.model import KINDS
        from napari_nlpca._stacks.axes import check_axes

        kind = choose(kind, ("auto", *KINDS), "kind of noise")
        axes = None if axes is None else check_axes(axes)
    with _reporting(terminal):
        report_noise(source, axes, kind, terminal, as_json=as_json, save=save, overwrite=overwrite)


@app.command()
def calibrate(
    flats: Annotated[
        list[Path],
        Argument(metavar="FLAT", help="For each light level, a stack of two or more frames."),
    ],
    darks: Annotated[
        list[Path],
        Option(
            metavar="DARK", help="Dark frames: a stack, a folder or a quoted pattern; repeatable."
        ),
    ],
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="Save the model, for denoise --noise."),
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON, for scripts.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Measure a camera's noise from flat and dark frames.

    Single frames with names such as level3_frame2.png are sorted into levels by their first number.
    """
    terminal = Terminal()
    with _reporting(terminal):
        from napari_nlpca._cli.noise import report_camera

        report_camera(flats, darks, terminal, as_json=as_json, save=output, overwrite=overwrite)


@app.command()
def methods(
    name: Annotated[str | None, Argument(metavar="NAME", help="Show only this one.")] = None,
) -> None:
    """List the methods, with the parameters that --set takes."""
    with _reporting(Terminal(), Status.MISUSED):
        for method in [METHODS[choose(name, METHODS, "method")]] if name else METHODS.values():
            emit(f"{method.name}: {method.summary}")
            emit(f"  {reference(method)}")
            for key, declared in parameters(method).items():
                values = [getattr(filled(method(), preset), key) for preset in PRESETS]
                by_preset = ", ".join(
                    f"{preset} {'auto' if value is None else f'{value:g}'}"
                    for preset, value in zip(PRESETS, values, strict=True)
                )
                emit(f"  {key} ({declared.low:g} to {declared.high:g}; {by_preset})")
                emit(f"      {declared.help}")
            emit("")
