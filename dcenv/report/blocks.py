"""The pieces that a page is made of, and the page. Every string is shown as text, whatever it holds."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import count, cycle
from typing import ClassVar

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from markupsafe import Markup

from dcenv.model.colours import COLOURS, INK, MUTED
from dcenv.report.fitting import fitted
from dcenv.report.scales import Scale, linear_scale

# Matplotlib's marker, and the same outline as an SVG path for keys. Seven, so pairs repeat only after 84.
_MARKERS = {
    "o": "M-5 0a5 5 0 1 0 10 0a5 5 0 1 0-10 0",
    "s": "M-4.5-4.5h9v9h-9z",
    "^": "M0-5.5L5.5 5h-11z",
    "D": "M0-6L6 0L0 6L-6 0z",
    "v": "M0 5.5L5.5-5h-11z",
    "P": "M-2-5.5h4v3.5h3.5v4h-3.5v3.5h-4v-3.5h-3.5v-4h3.5z",
    "<": "M-5.5 0L5-5.5v11z",
}
_OUTLINES = _MARKERS | {
    "*": "M0-6.5L1.6-2L6.3-2L2.5.9L3.9 5.5L0 2.7L-3.9 5.5L-2.5.9L-6.3-2L-1.6-2z",
    "area": "M-6-5h12v10h-12z",
    "line": "M-7-1h14v2h-14z",
    "dashes": "M-7-1h5.5v2h-5.5zM1.5-1h5.5v2h-5.5z",
}

SITE_COLOURS = ("#27496d", "#5b8db8", "#a9cce3", "#8a6d4b", "#d9bf9b", "#c5cbd3")


@dataclass(frozen=True)
class Symbol:
    """A name with its colour and shape: a marker, or `area`, `line` or `dashes`."""

    label: str
    colour: str
    shape: str = "area"

    @property
    def outline(self) -> str:
        return _OUTLINES[self.shape]


def policy_looks(labels: Iterable[str], hindsight: Iterable[str] = ()) -> dict[str, Symbol]:
    """A look for each policy, by its place in the run. One with hindsight is a grey star."""
    styles = zip(cycle(COLOURS), cycle(_MARKERS))
    stars = dict(zip(hindsight, cycle((MUTED, INK, "#9aa5b1"))))
    return {
        label: Symbol(label, stars[label], "*") if label in stars else Symbol(label, *next(styles))
        for label in labels
    }


@dataclass(frozen=True)
class Chart:
    """A drawing from `charts`, a third of the page wide."""

    kind: ClassVar[str] = "chart"
    title: str
    unit: str
    svg: Markup
    key: Sequence[Symbol] = ()
    note: str = ""


@dataclass(frozen=True)
class Key:
    """A legend for the charts that follow it."""

    kind: ClassVar[str] = "key"
    looks: Sequence[Symbol]


@dataclass(frozen=True)
class Estimate:
    """A row of `Estimates`. With a NaN `value` it has text and no mark."""

    look: Symbol
    text: str
    value: float
    low: float = math.nan
    high: float = math.nan
    note: str = ""


@dataclass(frozen=True)
class Estimates:
    """Estimates with whiskers, a row each. It is laid out by the browser, so long names wrap."""

    kind: ClassVar[str] = "intervals"
    title: str
    scale: Scale
    rows: Sequence[Estimate]
    reference: float | None = None
    """Where a dashed line goes: ε, or no difference."""


@dataclass(frozen=True)
class Bar:
    """A row of `Bars`."""

    look: Symbol
    text: str
    amounts: Sequence[float]


@dataclass(frozen=True)
class Bars:
    """Stacked bars on one scale, half the page wide. Amounts below 0 stack to the left."""

    kind: ClassVar[str] = "bars"
    title: str
    unit: str
    parts: Sequence[Symbol]
    rows: Sequence[Bar]
    note: str = ""

    @property
    def scale(self) -> Scale:
        sums = [sum(side(one, 0) for one in row.amounts) for row in self.rows for side in (min, max)]
        return linear_scale(sums, self.unit)

    def pieces(self, row: Bar) -> Iterator[tuple[Symbol, float, float]]:
        """Each part with its two ends."""
        low = high = 0.0
        for part, one in zip(self.parts, row.amounts, strict=True):
            if one > 0:
                yield part, high, (high := high + one)
            elif one < 0:
                yield part, low + one, low
                low += one


@dataclass(frozen=True)
class Point:
    """A mark of `Scatter`. Each coordinate is a value and its interval's ends, which may be NaN."""

    look: Symbol
    note: str
    x: Sequence[float]
    y: Sequence[float]
    label_at: float
    """The height of its name, from 0 to 1."""


@dataclass(frozen=True)
class Scatter:
    """Points with their names beside the plot. It is laid out by the browser, so its type keeps its size."""

    kind: ClassVar[str] = "scatter"
    title: str
    x: Scale
    y: Scale
    points: Sequence[Point]
    epsilon: float
    height_px: int
    note: str = ""


@dataclass(frozen=True)
class Cell:
    text: str
    note: str = ""
    tone: str = ""
    """`kept`, `borderline` or `broke` to tint it; `words` to set it as prose; `total` to stress it."""
    look: Symbol | None = None
    heat: float = 0.0
    """How strongly to shade it: warm up to 1, or cool down to −1."""

    @classmethod
    def of(cls, look: Symbol, note: str = "") -> "Cell":
        return cls(look.label, note, "words", look)


@dataclass(frozen=True)
class TableBlock:
    """A full-width table. Each row's first cell is its heading, and stays in view on a narrow screen."""

    kind: ClassVar[str] = "table"
    title: str
    columns: Sequence[Cell]
    rows: Sequence[Sequence[Cell]]
    note: str = ""
    unit: str = ""
    style: str = ""
    """`half` to share a row with another if it fits, `dense` for many short cells, or `panel`."""


@dataclass(frozen=True)
class Tabs:
    """Blocks shown one set at a time."""

    kind: ClassVar[str] = "tabs"
    pages: Sequence[tuple[Cell, Sequence["Block"]]]
    shown: int = 0
    """The position of the one to begin with."""


@dataclass(frozen=True)
class Facts:
    kind: ClassVar[str] = "facts"
    entries: dict[str, str]


@dataclass(frozen=True)
class Heading:
    """Starts a part of a section."""

    kind: ClassVar[str] = "heading"
    title: str
    lead: str


@dataclass(frozen=True)
class Answer:
    """The sentence a page starts with, and what qualifies it."""

    kind: ClassVar[str] = "answer"
    headline: str
    details: Sequence[str] = ()
    panel: TableBlock | None = None
    """A small table that stands beside them, at the top of a page."""


@dataclass(frozen=True)
class Notice:
    """A warning that stands right under the answer."""

    kind: ClassVar[str] = "notice"
    title: str
    text: str
    items: Sequence[str] = ()


Block = Answer | Notice | Bars | Scatter | Chart | Heading | Key | Estimates | TableBlock | Tabs | Facts


@dataclass(frozen=True)
class Section:
    title: str
    lead: str
    blocks: Sequence[Block]
    link: str = ""
    """A shorter title, for the bar of links."""


def page(
    title: str,
    answer: Answer,
    sections: Sequence[Section],
    tags: Sequence[str] = (),
    notices: Sequence[Notice] = (),
) -> str:
    """One HTML file with no scripts and nothing to fetch. Sections without blocks are left out."""
    return _template().render(
        title=title,
        answer=answer,
        sections=[section for section in sections if section.blocks],
        tags=tags,
        notices=notices,
        next_number=count(1).__next__,
    )


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("dcenv.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["fitted"] = fitted
    return environment.get_template("page.html")
