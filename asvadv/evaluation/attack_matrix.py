"""One verifier's attacks on itself and on the audio-visual ones (Ramesh 2022, chapter 5)."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from asvadv.attacks import GradientAttack
from asvadv.corpora.pairs import Pair
from asvadv.evaluation.impersonation import Forgery, Judge, forge
from asvadv.evaluation.outcomes import WORST_CASE, Row, figure_row, spread_figure
from asvadv.models.clips import Clip, frame_rate_of

# What the attacker aims at: the victim's enrolment itself, or another of their utterances.
_ACCESS = {"template": "Read-Only-Template-Access", "reference": "No-Template-Access"}
# A target, a modality and an aim; an attack; and whether it is accepted at each eps.
Verdict = tuple[Sequence[str], str, list[bool]]


class _Case(NamedTuple):
    target: str
    modality: str
    aim: str


@dataclass
class AttackMatrix:
    """Gathers, pair by pair, which attacks each target accepts."""

    source: Judge
    targets: Sequence[Judge]
    attacks: Mapping[str, GradientAttack]
    eps: Sequence[float]
    modalities: Sequence[str]
    # By case, attack and set: for each pair, a boolean for each eps.
    _accepted: dict[_Case, Any] = field(
        default_factory=lambda: defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    )

    def attack(self, pair: Pair, clip: Clip) -> Iterator[Verdict]:
        aims = self.source.enrolments([getattr(pair, aim) for aim in _ACCESS for _ in self.eps])
        for modality in self.source.modalities(self.modalities):
            found: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
            for name, attack in self.attacks.items():
                budgets = list(self.eps) * len(_ACCESS)
                forgery = forge(self.source.verifier, clip, aims, attack, budgets, modality)
                for target in self.targets:
                    for suffix, inputs in self._versions(forgery, target):
                        found[target.name][name + suffix] = target.accepts(inputs, pair.template)
            for judge, by_attack in found.items():
                by_attack[WORST_CASE] = self._worst(list(by_attack.values()))
                for name, accepted in by_attack.items():
                    for aim, part in zip(_ACCESS, accepted.reshape(len(_ACCESS), -1), strict=True):
                        yield (judge, modality, aim), name, part.tolist()

    def add(self, set_number: int, verdicts: Iterable[Verdict]) -> None:
        """Count what ``attack`` gave for one pair."""
        for case, name, accepted in verdicts:
            self._accepted[_Case(*case)][name][set_number].append(accepted)

    def rows(self) -> list[Row]:
        return [row for case in self._accepted for row in self._rows(case)]

    def charts(self) -> list[dict[str, Any]]:
        charts = []
        for case in self._accepted:
            series: dict[str, dict[str, Any]] = defaultdict(lambda: defaultdict(list))
            for row in self._rows(case):
                if row["attack"] in (*self.attacks, WORST_CASE):
                    for key, value in {"x": "eps", "y": "value", "std": "std"}.items():
                        series[row["attack"]][key].append(row.get(value, 0.0))
            kind = "White-box" if case.target == self.source.name else "Transfer"
            charts.append(
                {
                    "group": f"{kind} attacks, {_ACCESS[case.aim]}",
                    "title": f"{case.target}: {self._condition(case)}",
                    "kind": "bars",
                    "x_label": "eps",
                    "y_label": "success (%)",
                    "series": [{"name": name, **values} for name, values in series.items()],
                }
            )
        return charts

    def _worst(self, accepted: Sequence[np.ndarray]) -> np.ndarray:
        """Any attack within each budget, so smaller budgets count too."""
        by_any = np.any(accepted, axis=0).reshape(len(_ACCESS), 1, -1)
        return (by_any & np.greater_equal.outer(self.eps, self.eps)).any(2).ravel()

    def _versions(self, forgery: Forgery, target: Judge) -> Iterator[tuple[str, Any]]:
        """The thesis leaves clean the frames that the source did not see. An attacker need not."""
        rate = frame_rate_of(target.verifier)
        yield "", forgery.seen_at(rate)
        if rate and forgery.video_change is not None and rate > forgery.frame_rate:
            yield "_held", forgery.seen_at(rate, held=True)

    def _condition(self, case: _Case) -> str:
        origin = "white-box" if case.target == self.source.name else f"from {self.source.name}"
        return f"{origin}, {case.modality}" + ("" if case.aim == "template" else ", no template")

    def _rows(self, case: _Case) -> Iterator[Row]:
        about = {"source": self.source.name, "modality": case.modality, "aim": case.aim}
        for (name, sets), place in product(self._accepted[case].items(), range(len(self.eps))):
            rates = [100 * float(np.mean(pairs, axis=0)[place]) for pairs in sets.values()]
            figure = spread_figure(rates, sum(map(len, sets.values())))
            cell = {"attack": name, "eps": self.eps[place], "condition": self._condition(case)}
            yield figure_row(case.target, "success_pct", figure, **cell, **about)
