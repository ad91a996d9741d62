"""The report's pictures, as bytes."""

import io

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from asvadv.data.audio import SAMPLE_RATE, Samples
from asvadv.report.tables import Table

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#444444", "#E69F00", "#0072B2", "#009E73", "#D55E00", "#CC79A7", "#56B4E9")
_MARKERS = "os^Dv<>P"
_AXIS_LABELS = {
    "eps": "budget eps (full scale is 1)",
    "steps": "attack steps",
    "accuracy_pct": "accuracy (%)",
}
_FLOOR_DB, _CEILING_DB = -110, -20
_WINDOW, _HOP = 512, 128


def curve_svg(table: Table) -> bytes:
    """A line for each system along ``table.x``, with its 95 % band."""
    x = table.x or "eps"
    # Names are text, not formulas.
    with rc_context({"text.parse_math": False, "svg.hashsalt": "asvadv"}):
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


def _encode(figure: Figure, **options: object) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, **options)  # type: ignore[arg-type]
    return stream.getvalue()
