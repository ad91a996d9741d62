"""The malicious-sample detector's thresholds, and what passes them (Ramesh 2022, chapter 6)."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from asvadv import metrics
from asvadv.defenses.detector import false_alarms
from asvadv.defenses.screen import Screen
from asvadv.evaluation.charts import Chart
from asvadv.evaluation.outcomes import CLEAN, NO_DEFENSE, Outcome, by_class
from asvadv.files import read_json, write_json
from asvadv.metrics.curves import Floats

_FILE, _FORMAT = "gates.json", 1
_CURVE_POINTS = 100
Outcomes = Sequence[Outcome]


def defense_name(fpr: float | None) -> str:
    """Of the detector at its equal-error point, or at a false-positive rate."""
    return "squeezing" if fpr is None else f"squeezing_frr{fpr:g}"


def distances(outcomes: Outcomes) -> Floats:
    return np.array([each.distance for each in outcomes])


@dataclass(frozen=True)
class Gates:
    """The thresholds of a countermeasure and of its detector, as ``gates.json`` keeps them."""

    countermeasure: float
    detector: float
    detector_by_frr: dict[float, float]

    @classmethod
    def set(
        cls, screen: Screen, labelled: Outcomes, genuine: Any, attacked: Any, rates: Any
    ) -> Any:
        """From development data: the countermeasure's own, and the detector's distances."""
        usable = [rate for rate in rates if not 0 < rate < 1 or false_alarms(rate, len(genuine))]
        screen.calibrate(genuine, usable)
        spoof, detector = metrics.eer(*by_class(labelled))[1], metrics.eer(attacked, genuine)[1]
        return cls(spoof, detector, dict(screen.thresholds))

    def limits(self) -> dict[str, float]:
        """The largest distance that passes, by the name of the defence."""
        by_rate = {defense_name(rate): at for rate, at in self.detector_by_frr.items()}
        return {NO_DEFENSE: np.inf, defense_name(None): self.detector, **by_rate}

    def passes(self, outcomes: Outcomes, limit: float) -> np.ndarray:
        scores = np.array([each.score for each in outcomes])
        return (distances(outcomes) <= limit) & (scores > self.countermeasure)

    def decide(self, outcome: Outcome, defense: str) -> Outcome:
        answer = int((outcome.score or 0.0) > self.countermeasure)
        flagged = not (outcome.distance or 0.0) <= self.limits()[defense]
        correct = (answer and not flagged) == outcome.label
        decided = outcome._replace(answer=answer, flagged=flagged, correct=correct)
        was_right, fooled = correct or outcome.setting.attack != CLEAN, not (correct or flagged)
        decided = decided._replace(clean_correct=was_right, clean_score=None, fooled=fooled)
        return decided.under(defense=defense)

    def chart(self, system: str, genuine: Outcomes, attacked: Mapping[float, Outcomes]) -> Chart:
        """For each budget, the attacks that pass by the genuine utterances that do not."""
        levels = np.linspace(1, 0, _CURVE_POINTS)
        sweep, series = [np.inf, *np.quantile(distances(genuine), levels, method="lower")], []

        def point(outcomes: Outcomes, limit: float) -> list[float]:
            shares = 1 - self.passes(genuine, limit).mean(), self.passes(outcomes, limit).mean()
            return [round(100 * float(share), 2) for share in shares]

        for eps, own in sorted(attacked.items()):
            x, y = map(list, zip(*(point(own, limit) for limit in sweep), strict=True))
            marks = [point(own, limit) for limit in self.limits().values()]
            series.append({"name": f"eps {eps:g}", "x": x, "y": y, "marks": marks})
        group = "The detector's trade-off on test data; dots are the thresholds of the tables"
        axes = {"x_label": "genuine utterances refused (%)", "y_label": "attacks passed (%)"}
        return {"group": group, "title": system, **axes, "series": series}


def read_gates(folder: Path) -> dict[str, Gates]:
    return {
        system: Gates(**stored | {"detector_by_frr": dict(stored["detector_by_frr"])})
        for system, stored in read_json(folder / _FILE, _FORMAT)["systems"].items()
    }


def write_gates(folder: Path, by_system: Mapping[str, Gates]) -> None:
    stored = {
        system: asdict(gates) | {"detector_by_frr": list(gates.detector_by_frr.items())}
        for system, gates in by_system.items()
    }
    write_json(folder / _FILE, {"format": _FORMAT, "systems": stored})
