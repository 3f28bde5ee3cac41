"""Matplotlib drawings as inline SVG.

Names never reach Matplotlib: titles and keys are HTML. So no name is read as mathtext, lacks a glyph or
overlaps a mark.
"""

import io
import re
import threading
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.style
import numpy as np
from markupsafe import Markup
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.transforms import Affine2D

from dcenv.model.arrays import Array
from dcenv.model.colours import ALARM, MUTED, RULE
from dcenv.report.blocks import Chart, Symbol
from dcenv.report.scales import Scale
from dcenv.scenario.series import runs

_WIDTH, _HEIGHT = 340, 232
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 20, 10, 42
_FRAME = Affine2D().scale(_WIDTH - _LEFT - _RIGHT, _HEIGHT - _TOP - _BOTTOM).translate(_LEFT, _BOTTOM)
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "dcenv", "text.parse_math": False}
_STYLE_LOCK = threading.Lock()

EPSILON_LINE = Symbol("ε", ALARM, "dashes")


class Plot:
    """Marks on two scales; `chart` draws them.

    They go straight on a Figure. An Axes takes six times as long to draw, and a page has dozens of charts.
    """

    def __init__(self, x: Scale, y: Scale) -> None:
        self.x, self.y = x, y
        self._marks: list[Callable[[], Any]] = []

    def line(self, x: Any, y: Any, look: Symbol, width: float = 1.6, opacity: float = 1) -> None:
        """A line through the points, broken where a value is NaN."""
        self._stroke(
            x, y, color=look.colour, lw=width, alpha=opacity, ls="--" if look.shape == "dashes" else "-"
        )

    def level(self, y: float, look: Symbol = EPSILON_LINE) -> None:
        """A horizontal line across the plot."""
        self.line([self.x.low, self.x.high], [y, y], look, width=1.1)

    def points(self, x: Any, y: Any, look: Symbol, size: float = 8) -> None:
        """The look's marker at each point. Its fill is see-through, as policies often land on one another."""
        size *= {"*": 1.5, "D": 0.85, "s": 0.85}.get(look.shape, 1.05)
        self._stroke(
            x, y, ls="", marker=look.shape, ms=size, mfc=(look.colour, 0.5), mec=look.colour, zorder=4
        )

    def series(self, x: Any, y: Any, look: Symbol) -> None:
        """A line with a small marker at each point."""
        self.line(x, y, look)
        self.points(x, y, look, size=6)

    def whisker(self, x: Any, y: Any, look: Symbol) -> None:
        """An interval: a pair of ends on one axis, at a single value on the other."""
        x, y = np.broadcast_arrays(x, y)
        self.line(x, y, look, width=1.3, opacity=0.55)

    def area(self, x: Array, low: Array, high: Array, look: Symbol, opacity: float = 0.9) -> None:
        """Fill between two lines."""
        outline = np.column_stack([self.x.place(np.r_[x, x[::-1]]), self.y.place(np.r_[high, low[::-1]])])
        self._marks.append(lambda: Polygon(outline, fc=look.colour, lw=0, alpha=opacity, transform=_FRAME))

    def shade(
        self, edges: Array, within: Array, look: Symbol, height: float = 1, opacity: float = 0.3
    ) -> None:
        """Fill that share of the plot's height, from its foot, between the `edges` that `within` picks."""
        top = self.y.low + height * (self.y.high - self.y.low)
        for start, length in runs(within):
            self.area(edges[[start, start + length]], np.full(2, self.y.low), np.full(2, top), look, opacity)

    def stack(self, x: Array, layers: Sequence[tuple[Symbol, Array]]) -> None:
        """Areas on top of one another, from 0 up."""
        floor = np.zeros(len(x))
        for look, values in layers:
            self.area(x, floor, floor + values, look)
            floor = floor + values

    def chart(self, title: str, key: Sequence[Symbol] = (), note: str = "") -> Chart:
        # Matplotlib reads its SVG settings from the process. Ours apply only here, and the user's never do.
        with _STYLE_LOCK, matplotlib.style.context(["default", _STYLE]):
            figure = Figure((_WIDTH / 72, _HEIGHT / 72), dpi=72, frameon=False)
            self._draw_scales(figure)
            for mark in self._marks:
                figure.add_artist(mark())
            text = io.StringIO()
            FigureCanvasSVG(figure).print_svg(text)
        return Chart(title, self.y.caption, _inline(text.getvalue()), key, note)

    def _stroke(self, x: Any, y: Any, **style: Any) -> None:
        self._marks.append(lambda: Line2D(self.x.place(x), self.y.place(y), transform=_FRAME, **style))

    def _draw_scales(self, figure: Figure) -> None:
        def rule(x: list[float], y: list[float], colour: str) -> None:
            figure.add_artist(Line2D(x, y, color=colour, lw=0.8, transform=_FRAME, zorder=0))

        def label(x: float, y: float, text: str, align: str) -> None:
            figure.text(x, y, text, ha=align, transform=_FRAME)

        for value, text in self.y.ticks.items():
            at = float(self.y.place(value))
            rule([0, 1], [at, at], RULE if value else MUTED)
            label(-0.034, at - 0.02, text, "right")
        for value, text in self.x.ticks.items():
            at = float(self.x.place(value))
            rule([at, at], [0, -0.022], MUTED)
            label(at, -0.095, text, "center")
        label(0.5, -0.2, self.x.caption, "center")


def _inline(document: str) -> Markup:
    """Shrink an SVG file to an element that takes its size and type from the page."""
    body = document[document.index('<g id="figure_1">') : document.rindex("</svg>")]
    body = re.sub(r"\s+", " ", re.sub(r' id="\w+_\d+"| transform="rotate\(-?0 [^"]*"', "", body))
    body = re.sub(r'<text style="[^"]*(text-anchor: \w+)[^"]*"', r'<text style="\1"', body)
    body = re.sub(r"(\d\.\d\d)\d+(?![^<>]*</text>)", r"\1", body).replace("> <", "><")
    # Markers are named after their shape, so two charts of a page would define the same name.
    body = re.sub(r'(id="|href="#)', rf"\g<1>c{zlib.crc32(body.encode()):x}", body)
    return Markup(f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" aria-hidden="true">{body}</svg>')
