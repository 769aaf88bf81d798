"""The picture of a noise model: variance against level, where it is noisy, and the correlation."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from napari.utils.theme import get_theme

from napari_nlpca.layers._noise import Examination

FONT_SIZE = 8
CURVE_COLOUR = "#e08a1e"
POINT_COLOUR = "#3d8fd6"


class NoisePlot(FigureCanvasQTAgg):
    """Drawn in the colours of a napari theme."""

    def __init__(self) -> None:
        super().__init__(Figure(layout="constrained"))
        self.setFixedHeight(280)
        self.setToolTip(
            "Top: the variance of the noise at each brightness. The model fits if its line follows "
            "the dots. Left: the noise's standard deviation across the frame on show. Right: "
            "how alike the noise is in nearby pixels; a single bright square means not at all."
        )

    def show_finding(self, finding: Examination, theme_name: str) -> None:
        """Draw `finding` afresh."""
        theme = get_theme(theme_name)
        ink, paper = theme.text.as_hex(), theme.background.as_hex()
        self.figure.clear()
        self.figure.set_facecolor(paper)
        halves: Any = self.figure.subfigures(2, height_ratios=(1, 1.15), facecolor=paper)
        upper, lower = halves
        variance = upper.subplots()
        grid = lower.add_gridspec(1, 2, width_ratios=(2.2, 1))
        correlation, field = lower.add_subplot(grid[1]), lower.add_subplot(grid[0], anchor="W")
        text: dict[str, Any] = {"color": ink, "fontsize": FONT_SIZE}

        variance.plot(*finding.curve(), color=CURVE_COLOUR, label="model")
        if len(finding.levels):
            points = finding.levels, finding.variances
            variance.plot(*points, "o", markersize=3.5, color=POINT_COLOUR, label="measured")
        variance.set_ylim(0, 1.15 * variance.get_ylim()[1])
        variance.set_xlabel("brightness", **text)
        variance.set_ylabel("variance", **text)
        variance.legend(frameon=False, labelcolor=ink, fontsize=FONT_SIZE, handlelength=1, ncols=2)
        variance.set_facecolor(paper)
        variance.locator_params(nbins=4)
        variance.ticklabel_format(scilimits=(-3, 5))
        variance.tick_params(colors=ink, labelsize=FONT_SIZE)
        for axis in (variance.xaxis, variance.yaxis):
            axis.get_offset_text().set(**text)
        variance.spines[["top", "right"]].set_visible(False)
        variance.spines[["left", "bottom"]].set_color(ink)

        picture = finding.correlation()
        correlation.imshow(np.abs(picture), cmap="magma", vmin=0, vmax=1, interpolation="nearest")
        correlation.set_title("correlation", **text)
        side = len(picture)
        correlation.set_xlabel(f"{side}\N{MULTIPLICATION SIGN}{side} pixels", **text)
        correlation.set(xticks=[], yticks=[])

        known = finding.field[np.isfinite(finding.field)]
        # From zero, so that even noise looks even.
        top = float(np.percentile(known, 99.5)) * 1.1 if known.size else 0.0
        drawn = field.imshow(finding.field, cmap="viridis", vmin=0, vmax=top or 1.0)
        field.set_title("noise in this frame", **text)
        field.set(xticks=[], yticks=[], facecolor=paper)
        scale = lower.colorbar(drawn, cax=field.inset_axes((1.04, 0, 0.06, 1))).ax
        scale.tick_params(colors=ink, labelsize=FONT_SIZE)
        scale.yaxis.get_offset_text().set(**text)
        self.draw_idle()
