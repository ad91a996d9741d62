"""Charts of a detector's distances."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from asvadv import metrics
from asvadv.metrics.curves import Floats

Chart = dict[str, Any]
_HISTOGRAM_BINS = 25
_ROC_POINTS = 120


def roc_chart(title: str, genuine: Floats, attacked: Mapping[str, Floats]) -> Chart:
    """Detection rate by false-positive rate, with a line for each budget."""
    rates = np.geomspace(1 / len(genuine), 1, _ROC_POINTS)
    series = []
    for label, distances in attacked.items():
        false, true, _ = metrics.roc_curve(distances, genuine)
        reached = true[np.searchsorted(false, rates + 1e-12) - 1]
        name = f"{label}: AUC {metrics.auc(distances, genuine):.3f}"
        series.append({"name": name, "x": _rounded(rates), "y": _rounded(reached)})
    axes = {"x_label": "false-positive rate", "y_label": "detection rate", "log_x": True}
    return {"group": "ROC curves of the detectors", "title": title, **axes, "series": series}


def histogram_chart(title: str, distances: Mapping[str, Floats]) -> Chart:
    """How the score difference is spread, for genuine trials and for each budget."""
    edges = np.histogram_bin_edges(np.concatenate([[0], *distances.values()]), _HISTOGRAM_BINS)
    series = []
    for label, values in distances.items():
        shares = np.histogram(values, edges)[0] / len(values)
        series.append({"name": label, "x": _rounded(edges), "y": _rounded(np.append(shares, 0))})
    axes = {"x_label": "score difference", "y_label": "share of trials"}
    return {"group": "Histograms of the score difference", "title": title, **axes, "series": series}


def _rounded(values: Floats) -> list[float]:
    return [float(f"{value:.4g}") for value in values]
