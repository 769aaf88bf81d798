"""The Compare methods widget: every method on the part in view, side by side."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

from magicgui.widgets import Container, Widget
from napari.layers import Image
from numpy.typing import NDArray
from qtpy.QtCore import QSize
from qtpy.QtGui import QIcon, QPixmap
from qtpy.QtWidgets import QDialog, QGridLayout, QLabel

from napari_nlpca._methods import METHODS
from napari_nlpca._stacks.settings import Settings
from napari_nlpca.layers._geometry import pixels, visible_box
from napari_nlpca.layers._pictures import drawn_as, middle
from napari_nlpca.layers._preview import CHECK_SIDE, affordable
from napari_nlpca.layers._roles import is_result
from napari_nlpca.layers._scores import Trial, try_methods

from .controls import LayerChoice, Note, button, column, form, pixmap, row
from .denoise import widget_name
from .image_panel import ImagePanel, facts_of
from .jobs import BackgroundJob
from .panel import is_image
from .preview import Overlay
from .reference import looks_like_reference
from .scope import joint_letters

if TYPE_CHECKING:
    from napari import Viewer

PICTURE = QSize(304, 200)
# Methods differ in details of a pixel or two, so each pixel is drawn at least this large.
ZOOM = 2
_GALLERY_COLUMNS, _GALLERY_SHARE = 3, 0.85
ORIGINAL = "Original"


def _magnified(rgba: NDArray[Any], size: QSize) -> QPixmap:
    """The middle of a picture, with whole pixels: averaging them would hide the noise."""
    zoom = max(ZOOM, min(size.height() // rgba.shape[0], size.width() // rgba.shape[1]))
    part = middle(rgba, size.height() // zoom, size.width() // zoom)
    return pixmap(part.repeat(zoom, axis=0).repeat(zoom, axis=1))


class MethodCard(Container[Widget]):
    """One method's picture and figures."""

    def __init__(self, owner: CompareMethods, title: str) -> None:
        self.trial: Trial | None = None
        self.rgba: NDArray[Any] | None = None
        self.picture = button(
            "", f"{title}, in the middle of the view. Click to see it on the image.",
            lambda: owner.lay_over(self.trial),
        )  # fmt: skip
        self.picture.native.setIconSize(PICTURE)
        self.picture.native.setFixedSize(PICTURE + QSize(4, 4))
        self.picture.native.setStyleSheet("padding: 0;")
        self.figures = Note(
            tooltip="The time, what the residual check says, and PSNR, SSIM and FSIM"
        )
        self.figures.native.setStyleSheet("font-size: 8pt;")
        self.adopt = button(
            title if title == ORIGINAL else f"Use {title}",
            "Show the image as it is" if title == ORIGINAL else f"Go on with {title}",
            lambda: owner.adopt(self.trial),
        )
        super().__init__(widgets=[self.picture, row([self.adopt, self.figures])], labels=False)
        self.adopt.native.setFixedWidth(110)
        self.margins = (0, 0, 0, 4)
        self.native.layout().setSpacing(2)
        self.clear()

    def clear(self) -> None:
        """Show that there is no result."""
        self.trial = self.rgba = None
        self.picture.native.setIcon(QIcon())
        self.figures.say("")
        self.picture.enabled = self.adopt.enabled = False

    def fill(self, trial: Trial, rgba: NDArray[Any]) -> None:
        """Show `trial`, whose pixels are drawn as `rgba`."""
        self.trial, self.rgba = trial, rgba
        self.picture.native.setIcon(QIcon(_magnified(rgba, PICTURE)))
        lines = [] if trial.check is None else [f"{trial.seconds:.2f} s, {trial.check.verdict}"]
        if trial.scores is not None:
            psnr, ssim, fsim = trial.scores
            lines += [f"{psnr:.2f} dB, SSIM {ssim:.3f}, FSIM {fsim:.3f}"]
        self.figures.say("\n".join(lines))
        self.picture.enabled = self.adopt.enabled = True


class CompareMethods(ImagePanel):
    """One click tries them all, and one more goes on with the chosen one."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer, "The noisy image. Zoom in on the part that matters.")
        self._settings: Settings | None = None
        self._source: Image | None = None
        self.overlay = Overlay(self._viewer)
        self.reference = LayerChoice(
            self._viewer.layers,
            lambda layer: is_image(layer) and not is_result(layer),
            nothing="None",
            label="Reference",
            tooltip="A clean image of the same scene, if you have one, for PSNR, SSIM and FSIM",
        )
        self.run = button("Compare methods", "Try every method on the part in view", self._run)
        self.run.native.setStyleSheet("font-weight: bold; padding: 6px;")
        titles = [ORIGINAL, *(method.title for method in METHODS.values())]
        self.tiles = {title: MethodCard(self, title) for title in titles}
        self.enlarge = button("Side by side…", "Show all six in one large window", self._enlarge)
        self.gallery: QDialog | None = None
        self._grid = column([self.enlarge, *self.tiles.values()])
        self._grid.visible = False
        self.reference.changed.connect(self._refresh, max_args=0)
        fields = form([self.image, self.reference])
        self._assemble([fields, self.run, self.reason, self._activity, self._grid])

    def compare(self, layer: Image, settings: Settings) -> None:
        """Try every method on `layer`, with all else as in `settings`."""
        self.image.value = layer
        self._settings = settings
        if self.busy:
            self._stop("")
        self._run()

    def _data_changed(self) -> None:
        self._settings, layer = None, self.image.value
        if self._source is not None:
            self._clear()
        matching = (
            each
            for each in self.reference.choices[1:]
            if layer not in (None, each) and looks_like_reference(each) and self._matches(each)
        )
        self.reference.value = next(matching, None)
        super()._data_changed()

    def _matches(self, reference: Image) -> bool:
        """Whether `reference` has the image's shape, or that of its last axes."""
        shape = tuple(pixels(reference).shape)
        return shape == tuple(pixels(self.image.value).shape[-len(shape) :])

    def _check(self) -> None:
        self._axes_layout()
        if self.reference.value is not None and not self._matches(self.reference.value):
            raise ValueError("The reference must have the shape of the image, or of one frame.")

    def _refresh(self) -> None:
        self.run.enabled = self._ready()
        self.enlarge.enabled = not self.busy

    def _clear(self) -> None:
        """Drop what was found for another image."""
        if self.busy and self._source in self._viewer.layers:
            self._stop("")
        self._source, self._grid.visible = None, False
        for tile in self.tiles.values():
            tile.clear()
        self._soon(self.overlay.remove)

    def _enlarge(self) -> None:
        if self.gallery is not None:
            self.gallery.deleteLater()
        self.gallery = gallery = QDialog(self.native)
        gallery.setWindowTitle(f"Methods side by side: {self.image.current_choice}")
        grid, room = QGridLayout(gallery), self.native.screen().availableSize() * _GALLERY_SHARE
        rows = -(-len(self.tiles) // _GALLERY_COLUMNS)
        each = QSize(room.width() // _GALLERY_COLUMNS, room.height() // rows - 30)
        for place, (title, tile) in enumerate(self.tiles.items()):
            if tile.rgba is not None:
                down, across = divmod(place, _GALLERY_COLUMNS)
                picture, figures = (
                    QLabel(),
                    tile.figures.value.split(", SSIM")[0].replace("\n", ", "),
                )
                picture.setPixmap(_magnified(tile.rgba, each))
                grid.addWidget(QLabel(f"<b>{title}</b>  {figures}"), 2 * down, across)
                grid.addWidget(picture, 2 * down + 1, across)
        gallery.show()

    def on_hidden(self) -> None:
        self._soon(self.overlay.remove)

    def on_closed(self) -> None:
        self.overlay.remove()
        super().on_closed()

    def _run(self) -> None:
        if self._ready():
            self.attempt(self._begin)

    def _begin(self) -> None:
        layer, reference = self.image.value, self.reference.value
        facts = facts_of(layer)
        settings = self._settings or Settings(noise=facts.noise)
        joint = "" if settings.neighbors else joint_letters(self._axes_layout(), facts, facts.joint)
        settings = dataclasses.replace(settings, axes=facts.axes, bayer=facts.bayer, joint=joint)
        box = affordable(visible_box(self._viewer, layer, facts.axes), settings, CHECK_SIDE)
        image, clean = pixels(layer), None if reference is None else pixels(reference)

        def work(job: BackgroundJob) -> None:
            for trial in try_methods(image, settings, box, clean, job.progress):
                job.post(self._fill, layer, trial)

        self.overlay.remove()
        self._source, self._grid.visible = layer, True
        for tile in self.tiles.values():
            tile.clear()
        advice = f"Preset {settings.preset}, strength {settings.strength:g}. "
        advice += "Click a picture to see it on the image."
        inputs = [layer] if reference is None else [layer, reference]
        self._start("Trying every method…", inputs, work, lambda _: advice)

    def _fill(self, layer: Image, trial: Trial) -> None:
        title = ORIGINAL if trial.plan is None else trial.plan.settings.method.title
        self.tiles[title].fill(trial, drawn_as(layer, trial.frame))

    def lay_over(self, trial: Trial | None) -> None:
        if trial is None or trial.plan is None or self._source is None:
            self.overlay.remove()
            return
        self.overlay.show([self._source], trial.box, trial.pixels, trial.plan.record())
        assert self.overlay.layer is not None
        self.overlay.layer.name = (
            f"{self._source.name} preview ({trial.plan.settings.method.title})"
        )

    def adopt(self, trial: Trial | None) -> None:
        self.overlay.remove()
        if trial is not None and trial.plan is not None:
            settings = trial.plan.settings
            if self.busy:
                self._cancel()
            self._open(widget_name(settings.method)).adopt(self._source, settings)
