"""The report's pictures, as bytes."""

import io
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from itertools import count, cycle
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from asvadv.data.audio import SAMPLE_RATE, Samples
from asvadv.metrics import det_curve, eer
from asvadv.metrics.curves import Floats
from asvadv.report.tables import Table

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#444444", "#E69F00", "#0072B2", "#009E73", "#D55E00", "#CC79A7", "#56B4E9")
_MARKERS = "os^Dv<>P"
_AXIS_LABELS = {
    "eps": "budget eps (full scale is 1)",
    "steps": "attack steps",
    "accuracy_pct": "accuracy (%)",
}
_DET_TICKS_PCT = (0.01, 0.1, 0.5, 2, 5, 10, 20, 40, 60, 80, 95, 99, 99.9)
_BOUNDS = {"accuracy": "attacked (upper bound)", "certified": "certified vote (lower bound)"}
_FLOOR_DB, _CEILING_DB = -110, -20
_WINDOW, _HOP = 512, 128
Series = Sequence[Mapping[str, Any]]


def curve_svg(table: Table) -> bytes:
    """A line for each system along ``table.x``, with its 95 % band."""
    x = table.x or "eps"
    with _plain_style():
        figure = Figure(figsize=(7.5, 3.6), layout="constrained")
        axes = figure.subplots()
        for number, line in enumerate(table.lines):
            rows = sorted((row for row in line.cells if row and x in row), key=lambda row: row[x])
            if not rows:
                continue
            places, values = [row[x] for row in rows], [row["value"] for row in rows]
            colour, marker = _COLOURS[number % len(_COLOURS)], _MARKERS[number % len(_MARKERS)]
            axes.plot(places, values, color=colour, marker=marker, markersize=4, label=line.name)
            low, high = zip(*(row.get("ci95") or [row["value"]] * 2 for row in rows), strict=True)
            axes.fill_between(places, low, high, color=colour, alpha=0.1, linewidth=0)
            metric: str = rows[0]["metric"]
            axes.set_ylabel(_AXIS_LABELS.get(metric, metric))
        axes.set_xlabel(_AXIS_LABELS.get(x, x))
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
        figure.legend(loc="outside right upper", frameon=False)
        return _encode(figure, format="svg", metadata={"Date": None})


def robustness_svg(charts: Sequence[Mapping[str, Any]]) -> bytes:
    """Accuracy against SNR; or against the budgets that ``x_names`` lists. Narrow, for a phone."""
    names = charts[0].get("x_names")
    has_lower_bound = any(each["name"] == "certified" for c in charts for each in c["series"])
    with _plain_style(), rc_context({"font.size": 11}):
        figure = Figure(figsize=(5.8, 3.3), layout="constrained")
        axes = figure.subplots()
        for chart, colour in zip(charts, cycle(_COLOURS[2:])):
            name = chart["title"].removesuffix(": ")
            for series in chart["series"]:
                kind = _BOUNDS.get(series["name"], "") if has_lower_bound else ""
                style = {"color": colour, "label": ", ".join(filter(None, [name, kind]))}
                _draw_accuracy(axes, series, style, bool(names), annotated=len(charts) == 1)
        if names:
            axes.set_xticks(range(len(names)), names, rotation=30 * (len(names) > 4))
            axes.set(xlim=(-0.4, len(names) - 0.6), xlabel="the attacker's budget")
        else:
            axes.invert_xaxis()
            axes.set_xlabel("SNR of the attack (dB): fainter on the left, louder on the right")
        axes.set(ylim=(-3, 103), ylabel="accuracy (%)")
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
        if len(charts) > 1 or has_lower_bound:
            axes.legend(fontsize=9, frameon=False)
        return _encode(figure, format="svg", metadata={"Date": None})


def _draw_accuracy(
    axes: Axes, series: Mapping[str, Any], style: dict[str, Any], at_budgets: bool, annotated: bool
) -> None:
    x, y, colour = series["x"], series["y"], style["color"]
    if series["name"] == "certified":
        kind: dict[str, Any] = {"marker": "^"} if at_budgets else {"drawstyle": "steps-post"}
        axes.plot(x, y, linestyle="--", **(style | kind))
        return
    places, low, high = np.array(series["band"], dtype=float).T
    if at_budgets:  # nothing was measured between them
        axes.vlines(places, low, high, color=colour, alpha=0.3, linewidth=7)
        axes.plot(x, y, "o:", **style)
        return
    axes.fill_between(places, low, high, step="post", color=colour, alpha=0.15, linewidth=0)
    axes.step(x, y, where="post", linewidth=2, **style)
    for snr, level in series.get("marks", ()):
        axes.plot(snr, level, "o", color=colour)
        text = f"median {snr:.1f} dB" * annotated
        axes.annotate(text, (snr, level), (8, 4), textcoords="offset points")


def charts_svg(charts: Sequence[Mapping[str, Any]]) -> bytes:
    """A panel for each chart, drawn as its ``kind`` says."""
    columns = min(len(charts), 3)
    rows = -(-len(charts) // columns)
    with _plain_style():
        figure = Figure(figsize=(4 * columns, 3.2 * rows), layout="constrained")
        for number, chart in enumerate(charts, start=1):
            axes = figure.add_subplot(rows, columns, number)
            axes.set(xlabel=chart.get("x_label"), ylabel=chart.get("y_label"))
            _DRAW[chart.get("kind", "steps")](axes, chart["series"])
            if chart.get("log_x"):
                axes.set_xscale("log")
                axes.xaxis.set_major_formatter("{x:g}")  # the default labels are formulas
                axes.xaxis.set_minor_formatter("")
            axes.set_title(chart["title"], fontsize=10)
        return _encode(figure, format="svg", metadata={"Date": None})


def _draw_steps(axes: Axes, every: Series) -> None:
    """Every series holds its value from one ``x`` to the next."""
    # Colours count from the last series, so that a budget has the same one in each group.
    for series, place in zip(every, count(len(every), -1)):
        colour = _COLOURS[place % len(_COLOURS)]
        axes.step(series["x"], series["y"], color=colour, where="post", label=series["name"])
        if "marks" in series:
            x, y = zip(*series["marks"], strict=True)
            axes.scatter(x, y, color=colour, s=18, zorder=3)
    axes.grid(alpha=0.25)
    axes.legend(fontsize=7)


def _draw_bars(axes: Axes, every: Series) -> None:
    """A group for each ``x``, with a bar for each series and its ``std`` as a whisker."""
    places, width = np.arange(len(every[0]["x"])), 0.8 / len(every)
    for number, series in enumerate(every):
        centres = places - 0.4 + (number + 0.5) * width
        colour = _COLOURS[(number + 1) % len(_COLOURS)]
        whiskers: dict[str, Any] = {"yerr": series.get("std"), "error_kw": {"linewidth": 0.6}}
        axes.bar(centres, series["y"], width, color=colour, label=series["name"], **whiskers)
    axes.set_xticks(places, [f"{x:g}" for x in every[0]["x"]])
    highest = max(max(series["y"]) for series in every)
    # Percentages share one scale, so that charts compare. The legend takes the room above.
    axes.set_ylim(0, 1.3 * (100 if "%" in axes.get_ylabel() else highest or 1))
    axes.legend(fontsize=6, ncols=3, loc="upper center", frameon=False)


def _draw_heatmap(axes: Axes, every: Series) -> None:
    """A band for each series."""
    extent = (every[0]["x"][0], every[0]["x"][-1], -0.5, len(every) - 0.5)
    values = [series["y"] for series in every]
    image = axes.imshow(values, origin="lower", aspect="auto", extent=extent, interpolation="none")
    axes.set_yticks(range(len(every)), [series["name"] for series in every])
    axes.figure.colorbar(image, ax=axes, pad=0.02)


_DRAW = {"steps": _draw_steps, "bars": _draw_bars, "heatmap": _draw_heatmap}


def det_picture(curves: Mapping[str, tuple[Floats, Floats]], kind: str) -> bytes:
    """A DET curve, with its EER marked, for each pair of positive and negative scores."""
    from scipy.special import ndtri  # slow to import

    def deviates(rates: Floats | float) -> Floats:
        return ndtri(np.clip(rates, 1e-7, 1 - 1e-7))

    with _plain_style():
        figure = Figure(figsize=(5.5, 5.5), layout="constrained")
        axes = figure.subplots()
        worst = 0.0
        for (name, scores), colour in zip(curves.items(), _COLOURS[2:], strict=False):
            miss, false_accept, _ = det_curve(*scores)
            rate = eer(*scores)[0]
            worst = max(worst, rate)
            label = f"{name}: EER {100 * rate:.2f} %"
            axes.plot(deviates(false_accept), deviates(miss), color=colour, label=label)
            axes.plot(deviates(rate), deviates(rate), "o", color=colour)
        ticks = [tick for tick in _DET_TICKS_PCT if tick <= 60 or worst > 0.3]
        places, labels = deviates(np.array(ticks) / 100), [f"{tick:g}" for tick in ticks]
        axes.set_xticks(places, labels)
        axes.set_yticks(places, labels)
        span = places[0], places[-1]
        axes.set(xlim=span, ylim=span, xlabel="false acceptances (%)", ylabel="misses (%)")
        axes.grid(alpha=0.25)
        axes.legend(loc="upper right")
        return _encode(figure, format=kind, dpi=150)


def spectrograms_jpeg(clean: Samples, adversarial: Samples) -> bytes:
    """The clean audio, the adversarial audio and their difference, on one colour scale."""
    figure = Figure(figsize=(10.5, 2.2), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    sounds = {"clean": clean, "adversarial": adversarial, "difference": adversarial - clean}
    extent = (0, len(clean) / SAMPLE_RATE, 0, SAMPLE_RATE / 2000)
    for axes, (name, samples) in zip(panels, sounds.items(), strict=True):
        image = axes.imshow(
            _levels_db(samples),
            origin="lower",
            aspect="auto",
            extent=extent,
            cmap="magma",
            vmin=_FLOOR_DB,
            vmax=_CEILING_DB,
        )
        axes.set_title(name, fontsize=10)
        axes.set_xlabel("seconds")
    panels[0].set_ylabel("kHz")
    figure.colorbar(image, ax=panels, label="dB", pad=0.01)
    return _encode(figure, format="jpeg", dpi=110)


def _levels_db(samples: Samples) -> np.ndarray:
    window = np.hanning(_WINDOW)
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(samples, _WINDOW // 2), _WINDOW)
    magnitude = np.abs(np.fft.rfft(frames[::_HOP] * window)) / window.sum()
    return 20 * np.log10(np.maximum(magnitude, 1e-10)).T


def _plain_style() -> AbstractContextManager[None]:
    """Names are text, not formulas, and equal figures give equal bytes."""
    return rc_context({"text.parse_math": False, "svg.hashsalt": "asvadv"})


def _encode(figure: Figure, **options: object) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, **options)  # type: ignore[arg-type]
    return stream.getvalue()
