"""Scores of verification trials, to rows of results and charts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from asvadv import metrics
from asvadv.data import Trial
from asvadv.evaluation.outcomes import CLEAN, LSB, NO_DEFENSE, Row, eer_figure, share_figure
from asvadv.metrics.curves import Floats

Chart = dict[str, Any]
_HISTOGRAM_BINS = 25
_ROC_POINTS = 120


@dataclass(frozen=True)
class Cell:
    """What a row is about. The budget is in steps of 16-bit audio."""

    system: str
    defense: str = NO_DEFENSE
    attack: str = CLEAN
    eps_lsb: int = 0

    def row(self, metric: str, figure: Row, **more: Any) -> Row:
        about = {"system": self.system, "attack": self.attack, "defense": self.defense}
        budget = {"eps": self.eps_lsb * LSB, "eps_lsb": self.eps_lsb}
        return {**about, **budget, "metric": metric, **figure, **more}

    def share(self, metric: str, events: np.ndarray, **more: Any) -> Row:
        return self.row(metric, share_figure(events), **more)

    def eer(self, scores: Floats, trials: Sequence[Trial]) -> Row:
        return self.row("eer_pct", eer_figure(*by_kind(scores, trials)))

    @property
    def label(self) -> str:
        return f"eps {self.eps_lsb}/32768" if self.eps_lsb else "genuine"


def targets_among(trials: Sequence[Trial]) -> np.ndarray:
    return np.array([trial.is_target for trial in trials])


def by_kind(scores: Floats, trials: Sequence[Trial]) -> tuple[Floats, Floats]:
    """The target trials' scores, and the others'."""
    return scores[targets_among(trials)], scores[~targets_among(trials)]


def roc_chart(title: str, genuine: Floats, attacked: Mapping[Cell, Floats]) -> Chart:
    """Detection rate by false-positive rate, with a line for each budget."""
    rates = np.geomspace(1 / len(genuine), 1, _ROC_POINTS)
    series = []
    for cell, distances in attacked.items():
        false, true, _ = metrics.roc_curve(distances, genuine)
        reached = true[np.searchsorted(false, rates + 1e-12) - 1]
        name = f"{cell.label}: AUC {metrics.auc(distances, genuine):.3f}"
        series.append({"name": name, "x": _rounded(rates), "y": _rounded(reached)})
    axes = {"x_label": "false-positive rate", "y_label": "detection rate", "log_x": True}
    return {"group": "ROC curves of the detectors", "title": title, **axes, "series": series}


def histogram_chart(title: str, distances: Mapping[Cell, Floats]) -> Chart:
    """How the score difference is spread, for genuine trials and for each budget."""
    edges = np.histogram_bin_edges(np.concatenate([[0], *distances.values()]), _HISTOGRAM_BINS)
    series = []
    for cell, values in distances.items():
        shares = np.histogram(values, edges)[0] / len(values)
        series.append(
            {"name": cell.label, "x": _rounded(edges), "y": _rounded(np.append(shares, 0))}
        )
    axes = {"x_label": "score difference", "y_label": "share of trials"}
    return {"group": "Histograms of the score difference", "title": title, **axes, "series": series}


def _rounded(values: Floats) -> list[float]:
    return [float(f"{value:.4g}") for value in values]
