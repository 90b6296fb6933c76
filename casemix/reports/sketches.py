"""Small charts for feedback sheets, as plain shapes, since a sheet runs no script."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from casemix.reports.results import Measure

LEFT, RIGHT, TOP, BOTTOM = 44, 310, 8, 122
BINS = 24
# So many of the largest providers are drawn at one size.
ALIKE = 5


@dataclass
class Sketch:
    """`shapes` are SVG elements: a tag, its attributes and its text."""

    title: str
    reading: str
    xs: Iterable[float]
    ys: Iterable[float] = (0.0, 1.0)
    shapes: list[tuple[str, dict[str, Any], str]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._ends = [_padded(np.fromiter(each, float)) for each in (self.xs, self.ys)]

    def x(self, value: Any) -> Any:
        return np.interp(value, self._ends[0], (LEFT, RIGHT)).round(1)

    def y(self, value: Any) -> Any:
        return np.interp(value, self._ends[1], (BOTTOM, TOP)).round(1)

    def add(self, tag: str, style: str, text: str = "", **attributes: Any) -> None:
        self.shapes.append((tag, {"class": style, **attributes}, text))

    def line(self, style: str, xs: Any, ys: Any) -> None:
        xs, ys = np.asarray(xs, float), np.asarray(ys, float)
        low, high = self._ends[1]
        shown = (low <= ys) & (ys <= high)
        self.add(
            "polyline",
            style,
            points=" ".join(f"{x},{y}" for x, y in zip(self.x(xs[shown]), self.y(ys[shown]), strict=True)),
        )

    def dot(self, style: str, x: float, y: float) -> None:
        self.add("circle", style, cx=self.x(x), cy=self.y(y), r=4.5)

    def x_axis(self, ticks: Iterable[tuple[float, str]]) -> None:
        self.add("polyline", "axis", points=f"{LEFT},{BOTTOM} {RIGHT},{BOTTOM}")
        for value, text in ticks:
            self.add("polyline", "axis", points=f"{self.x(value)},{BOTTOM} {self.x(value)},{BOTTOM + 4}")
            self.add("text", "across", text, x=self.x(value), y=BOTTOM + 16)

    def y_axis(self, written: Callable[[float], str]) -> None:
        for value, text in self.ticks(written, 1):
            self.add("text", "beside", text, x=LEFT - 4, y=self.y(value) + 4)

    def titles(self, across: str, beside: str) -> None:
        self.add("text", "across", across, x=(LEFT + RIGHT) / 2, y=BOTTOM + 30)
        middle = (TOP + BOTTOM + 20) / 2
        self.add("text", "across", beside.partition(",")[0], transform=f"translate(10 {middle}) rotate(-90)")

    def ticks(self, written: Callable[[float], str], axis: int = 0) -> list[tuple[float, str]]:
        low, high = self._ends[axis]
        rough = (high - low) / 5
        step = min(
            size for size in 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10]) if size >= rough
        )
        return [
            (each, written(each)) for each in np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step
        ]


def _padded(values: np.ndarray) -> tuple[float, float]:
    low, high = np.nanmin(values), np.nanmax(values)
    margin = 0.04 * ((high - low) or abs(high) or 1)
    return low - margin, high + margin


def _plain(value: float) -> str:
    return f"{value:z,g}"


def _as_result(measure: Measure) -> Callable[[float], str]:
    return lambda value: _plain(measure.scale * value) + measure.with_unit("%")


def among_peers(
    measure: Measure, own: pd.Series, peers: np.ndarray, average: float | None, style: str
) -> Sketch:
    """Peers appear only as a histogram, from which none can be picked out."""
    ends = own[["best_lower", "best_upper"]].to_numpy(float)
    reading = (
        f"The dot and line are your result and its interval. Bars show where {len(peers):,} providers lie"
    )
    span = np.array([*peers, *ends, own["best"], np.nan if average is None else average])
    sketch = Sketch(
        "Among all providers", reading + ("." if average is None else ", and the dashes their average."), span
    )
    heights, edges = np.histogram(peers, np.histogram_bin_edges(span[np.isfinite(span)], BINS))
    for left, right, height in zip(
        sketch.x(edges), sketch.x(edges[1:]), 0.7 * heights / heights.max(), strict=False
    ):
        top = sketch.y(0.25 + height)
        sketch.add(
            "rect",
            "peers",
            x=left,
            y=top,
            width=round(max(right - left - 1, 1), 1),
            height=round(sketch.y(0.25) - top, 1),
        )
    if average is not None:
        sketch.line("dashed", [average, average], [0, 1])
    if np.isfinite(ends).all():
        sketch.line(f"own {style}", ends, [0.11, 0.11])
    sketch.dot(f"own {style}", own["best"], 0.11)
    sketch.x_axis(sketch.ticks(_as_result(measure)))
    return sketch


def unnamed_peers(marks: pd.DataFrame) -> pd.DataFrame:
    """Marks on the funnel with sizes rounded and the largest made alike, lest a peer be known by its size."""
    marks = marks[["effective_volume", "value"]][marks["effective_volume"] > 0].dropna()
    if len(marks) < 2 * ALIKE:
        return marks.iloc[:0]
    sizes = marks["effective_volume"].clip(upper=marks["effective_volume"].nlargest(ALIKE).min())
    step = np.ptp(marks["value"]) / 60 or 1.0
    rounded = {"size": np.round(4 * np.log(sizes)) / 4, "value": np.round(marks["value"] / step) * step}
    return pd.DataFrame(rounded).drop_duplicates().sort_values(["size", "value"])


def on_funnel(
    measure: Measure, own: pd.Series, peers: pd.DataFrame, limits: pd.DataFrame, reversed: bool, style: str
) -> Sketch:
    """`peers` is from `unnamed_peers`, and `limits` are those of the study's rule."""
    volume, against = own["effective_volume"], measure.family.against_expected
    middle = against.middle
    near = limits[limits["volume"] >= min(volume * 0.8, limits["volume"].median())]
    what = "observed over expected" if middle else "observed less expected"
    counted = ", counting the patients who did not reach the outcome" if reversed else ""
    reading = (
        f"The large dot is your {what}{counted}. The dashed curves are the 95% limits, and the solid ones "
        "99.8%."
    )
    if len(peers):
        reading += " Small dots are providers, whose sizes are blurred."
    sketch = Sketch(
        "Your place on the funnel",
        reading,
        np.log([*limits["volume"], volume]),
        [*near["lower"], *near["upper"], own["value"], *peers["value"]],
    )
    for size, value in peers.to_numpy():
        sketch.add("circle", "peers", cx=sketch.x(size), cy=sketch.y(value), r=1.6)
    sketch.titles(against.volume_title, against.value_title)
    sketch.line("axis", np.log(limits["volume"].agg(["min", "max"])), [middle, middle])
    for (_, curve), kind in zip(limits.groupby("level"), ("dashed", "solid"), strict=True):
        for end in ("lower", "upper"):
            sketch.line(kind, np.log(curve["volume"]), curve[end])
    sketch.dot(f"own {style}", np.log(volume), own["value"])
    marks = np.outer(10.0 ** np.arange(-2, 8), [1, 2, 5]).ravel()
    marks = marks[(limits["volume"].min() <= marks) & (marks <= limits["volume"].max())]
    sketch.x_axis((np.log(each), _plain(each)) for each in marks[:: 1 + len(marks) // 7])
    sketch.y_axis(_plain)
    return sketch


def over_time(measure: Measure, periods: pd.DataFrame, reading: str) -> Sketch:
    """`periods` has one provider's results in order, and perhaps each period's `average`."""
    places, average = np.arange(len(periods)), periods["average"].to_numpy(float)
    results = periods[["estimate", "lower", "upper"]].to_numpy(float).ravel()
    known = np.isfinite(average)
    sketch = Sketch("Over time", reading, [-0.3, places[-1] + 0.3], np.append(results, average[known]))
    if known.any():
        sketch.line("dashed", places[known], average[known])
    sketch.line("solid", places, periods["estimate"])
    for place, row in enumerate(periods.to_dict("records")):
        sketch.line("own", [place, place], [row["lower"], row["upper"]])
        sketch.dot("own", place, row["estimate"])
    sketch.x_axis(list(enumerate(periods["period"]))[:: 1 + len(periods) // 6])
    sketch.y_axis(_as_result(measure))
    return sketch


def monitored(points: pd.DataFrame, signals: pd.DataFrame) -> Sketch:
    dates = points["date"]
    dated = dates.dtype.kind == "M"
    days = dates.to_numpy("datetime64[D]").astype(float) if dated else dates.to_numpy(float)
    given = signals[signals["status"] != "withdrawn"]
    found = "; ".join(
        f"{row['direction']} on {str(row['date']).removesuffix(' 00:00:00').removesuffix('.0')}"
        for row in given.tail(3).to_dict("records")
    )
    reading = "The line rises while outcomes are worse than expected, and signals at the dashes. "
    reading += f"Signals: {found}." if found else "It has given no signal."
    sketch = Sketch(
        "Monitoring", reading, days, [0, *points["cusum"], *points["limit"].replace(np.inf, np.nan)]
    )
    sketch.line("dashed", days, points["limit"])
    sketch.line("own", days, points["cusum"])
    inner = days.min() + np.ptp(days) * np.array([0.1, 0.5, 0.9])
    sketch.x_axis((day, f"{pd.Timestamp(day, unit='D'):%b %Y}" if dated else f"{day:,.0f}") for day in inner)
    sketch.y_axis(_plain)
    return sketch
