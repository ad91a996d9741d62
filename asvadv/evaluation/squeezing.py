"""The malicious-sample detector's thresholds, and what passes them (Ramesh 2022, chapter 6)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from asvadv import metrics
from asvadv.defenses.detector import false_alarms
from asvadv.defenses.screen import Screen
from asvadv.evaluation.outcomes import NO_DEFENSE
from asvadv.metrics.curves import Floats
from asvadv.models.clips import Clip

_CURVE_POINTS = 100


def defense_name(frr: float | None) -> str:
    """Of the detector at its equal-error point, or at a false-rejection rate."""
    return "squeezing" if frr is None else f"squeezing_frr{frr:g}"


@torch.no_grad()
def screened(screens: Mapping[str, Screen], clip: Clip) -> dict[str, list[float]]:
    """Each screen's distance and log-odds for a batch of one."""
    return {name: screen.scores(clip)[0].tolist() for name, screen in screens.items()}


@dataclass(frozen=True)
class Gates:
    """A screen's thresholds. Scores are ``(utterances, 2)``, as ``Screen.scores`` gives them."""

    countermeasure: float
    detector: float
    detector_by_frr: dict[float, float]

    @classmethod
    def set(
        cls,
        screen: Screen,
        labelled: tuple[Floats, Floats],
        genuine: Floats,
        attacked: Floats,
        rates: Sequence[float],
    ) -> "Gates":
        """From development data. ``labelled`` is the countermeasure's genuine and spoofed."""
        spoof = metrics.eer(*(scores[:, 1] for scores in labelled))[1]
        usable = [rate for rate in rates if not 0 < rate < 1 or false_alarms(rate, len(genuine))]
        screen.calibrate(genuine[:, 0], usable)
        return cls(spoof, metrics.eer(attacked[:, 0], genuine[:, 0])[1], dict(screen.thresholds))

    def limits(self) -> dict[str, float]:
        """The most distance that passes, by the name of the defence."""
        by_frr = {defense_name(rate): at for rate, at in self.detector_by_frr.items()}
        return {NO_DEFENSE: np.inf, defense_name(None): self.detector, **by_frr}

    def passes(self, scores: Floats, limit: float) -> np.ndarray:
        return (scores[:, 0] <= limit) & (scores[:, 1] > self.countermeasure)


def trade_off_chart(
    system: str, gates: Gates, genuine: Floats, attacked: Mapping[float, Floats]
) -> dict[str, Any]:
    """For each budget, the attacks that pass by the genuine utterances that do not."""
    sweep = [np.inf, *np.quantile(genuine[:, 0], np.linspace(1, 0, _CURVE_POINTS), method="lower")]

    def point(scores: Floats, limit: float) -> list[float]:
        shares = 1 - gates.passes(genuine, limit).mean(), gates.passes(scores, limit).mean()
        return [round(100 * float(share), 2) for share in shares]

    series = []
    for eps, scores in attacked.items():
        x, y = map(list, zip(*(point(scores, limit) for limit in sweep), strict=True))
        marks = [point(scores, limit) for limit in gates.limits().values()]
        series.append({"name": f"eps {eps:g}", "x": x, "y": y, "marks": marks})
    return {
        "group": "The detector's trade-off on test data; dots are the thresholds of the tables",
        "title": system,
        "x_label": "genuine utterances refused (%)",
        "y_label": "attacks passed (%)",
        "series": series,
    }
