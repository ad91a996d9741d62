"""A countermeasure's scores in each setting, to rows of results."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from asvadv.data import DataDir
from asvadv.data.labels import BONAFIDE
from asvadv.evaluation.countermeasure import AWARE, Scores, Setting
from asvadv.evaluation.outcomes import (
    ACCURACY,
    CLEAN,
    WORST_CASE,
    Row,
    attack_effect,
    eer_figure,
    share_figure,
)
from asvadv.evaluation.scoring import tandem_costs
from asvadv.metrics import AsvRates, wilson_interval
from asvadv.metrics.curves import Floats


def worst_cases(found: Mapping[Setting, Scores], data: DataDir) -> dict[Setting, Scores]:
    """For each defence, every utterance's most misleading score: clean or under any attack."""
    eps = max(setting.eps for setting in found)
    worst: dict[Setting, Scores] = {}
    for setting, scores in found.items():
        kept = worst.setdefault(Setting(WORST_CASE, setting.defense, eps), Scores()).score
        for key, score in scores.score.items():
            worse = min if data[key].label == BONAFIDE else max
            kept[key] = worse(score, kept.get(key, score))
    return worst


@dataclass
class Summary:
    """Rows for one system on one test set."""

    system: str
    data: DataDir
    asv: AsvRates | None
    rows: list[Row] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, found: Mapping[Setting, Scores]) -> None:
        is_bonafide = np.array([utterance.label == BONAFIDE for utterance in self.data])
        scores = {
            setting: np.array([each.score[utterance.id] for utterance in self.data])
            for setting, each in found.items()
        }
        right = {setting: (values > 0) == is_bonafide for setting, values in scores.items()}
        for setting, values in scores.items():
            hits = right[setting]
            figures = {
                ACCURACY: share_figure(hits),
                "spoof_accepted_pct": share_figure(~hits[~is_bonafide]),
                "bonafide_rejected_pct": share_figure(~hits[is_bonafide]),
                **self._threshold_free(values[is_bonafide], values[~is_bonafide], setting),
            }
            if setting.attack != CLEAN:
                was_right = right[Setting(CLEAN, setting.defense)]
                figures[ACCURACY] |= _effect(was_right, hits, found[setting])
            about = {"system": self.system, **setting._asdict()}
            if setting.attack == WORST_CASE:
                del about["steps"]
            self.rows += [{**about, "metric": name, **figure} for name, figure in figures.items()]
            unaware = setting._replace(attack=setting.attack.removesuffix(AWARE))
            self._compare(setting, hits, right[unaware])

    def _threshold_free(self, bonafide: Floats, spoof: Floats, setting: Setting) -> dict[str, Row]:
        figures, n = {"eer_pct": eer_figure(bonafide, spoof)}, len(bonafide) + len(spoof)
        causes: list[str] = []
        for name, cost in tandem_costs(bonafide, spoof, self.asv, causes).items():
            if cost is not None:
                figures[name] = {"value": round(cost, 6), "n": n}
        self.warnings += [f"{self._name(setting)}: {cause}." for cause in causes]
        return figures

    def _compare(self, setting: Setting, aware: np.ndarray, unaware: np.ndarray) -> None:
        """Knowing the defence should help. Where it clearly does not, gradients mislead."""
        if unaware.mean() < wilson_interval(int(aware.sum()), len(aware))[0]:
            self.warnings.append(
                f"{self._name(setting)} does worse than the attacker who is unaware: the defence "
                "may mask its gradients, so go by worst_case."
            )

    def _name(self, setting: Setting) -> str:
        return f"{self.system}, attack {setting.attack}, defence {setting.defense}"


def _effect(was_right: np.ndarray, right: np.ndarray, scores: Scores) -> Row:
    ratios = [ratio for ratio in scores.snr_db.values() if math.isfinite(ratio)]
    effect = attack_effect(right[was_right].tolist(), len(right), ratios)
    if scores.linf:
        effect["max_linf"] = max(scores.linf.values())
    return effect
