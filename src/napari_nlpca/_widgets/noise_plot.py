"""The picture of a noise model: variance against level, and the correlation between pixels."""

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
        self.setFixedHeight(190)
        self.setToolTip(
            "Left: the variance of the noise at each brightness. The model fits if its line "
            "follows the dots. Right: how alike the noise is in nearby pixels; a single bright "
            "square means not at all."
        )

    def show_finding(self, finding: Examination, theme_name: str) -> None:
        """Draw `finding` afresh."""
        theme = get_theme(theme_name)
        ink, paper = theme.text.as_hex(), theme.background.as_hex()
        self.figure.clear()
        self.figure.set_facecolor(paper)
        variance, correlation = self.figure.subplots(1, 2, width_ratios=(3.2, 1))
        text: dict[str, Any] = {"color": ink, "fontsize": FONT_SIZE}

        variance.plot(*finding.curve(), color=CURVE_COLOUR, label="model")
        if len(finding.levels):
            points = finding.levels, finding.variances
            variance.plot(*points, "o", markersize=3.5, color=POINT_COLOUR, label="measured")
        variance.set_ylim(0, 1.15 * variance.get_ylim()[1])
        variance.set_xlabel("brightness", **text)
        variance.set_ylabel("noise variance", **text)
        variance.legend(frameon=False, labelcolor=ink, fontsize=FONT_SIZE, handlelength=1)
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
        correlation.set_xlabel(
            f"{len(picture)}\N{MULTIPLICATION SIGN}{len(picture)} pixels", **text
        )
        correlation.set(xticks=[], yticks=[])
        self.draw_idle()
