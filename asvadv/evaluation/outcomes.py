"""What became of each example, the one worst-case rule, and the file that keeps outcomes."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from asvadv.files import read_json, write_text

CLEAN = NO_DEFENSE = "none"
WORST_CASE = "worst_case"
OUTCOMES_FILE = "outcomes.json"
_FORMAT = 1


class Setting(NamedTuple):
    """What a row is about. ``details`` are further keys of the row, as pairs."""

    system: str
    attack: str = CLEAN
    defense: str = NO_DEFENSE
    eps: float = 0.0
    condition: str | None = None
    steps: int | None = None
    method: str | None = None
    details: tuple[tuple[str, Any], ...] = ()

    def keys(self) -> dict[str, Any]:
        named = {key: value for key, value in self._asdict().items() if value is not None}
        details = dict(named.pop("details"))
        return named | details

    def worst(self, eps: float) -> "Setting":
        """That of the worst case which this setting counts in."""
        return self._replace(attack=WORST_CASE, eps=eps, steps=None, method=None)


class Outcome(NamedTuple):
    """One example in one setting. What an evaluation does not measure is None.

    ``fooled`` says that a wrong answer passed every detector, and ``flagged`` that one refused the
    input. ``score`` is that of class 1, which is acceptance; ``label`` and ``answer`` are class
    numbers. ``tried`` names the attacks of the suite that ran, and ``fell_to`` the one that first
    fooled the system. ``group`` numbers the training run or the set of pairs, where a row gives
    their spread. ``speaker`` is the utterance's, and ``enrolled_speaker`` a trial's other side.
    ``margin`` is the lead of the highest wrong logit over the right one. ``fell_after`` has the
    queries that each attack without gradients took to succeed. For a verifier behind a
    countermeasure, ``parts`` has each one's score less its threshold.
    """

    setting: Setting
    key: str
    clean_correct: bool
    correct: bool
    label: int | None = None
    fooled: bool = False
    flagged: bool | None = False
    answer: int | None = None
    score: float | None = None
    clean_flagged: bool = False
    clean_answer: int | None = None
    clean_score: float | None = None
    linf: float | None = None
    l2: float | None = None
    snr_db: float | None = None
    distance: float | None = None
    transformed_score: float | None = None
    fell_to: str | None = None
    gradient_fault: str | None = None
    group: int | None = None
    tried: Sequence[str] | None = None
    speaker: str | None = None
    enrolled_speaker: str | None = None
    margin: float | None = None
    is_spoof: bool = False
    parts: Sequence[float] | None = None
    fell_after: Mapping[str, int] | None = None

    @classmethod
    def of_score(
        cls, setting: Setting, key: str, label: int, score: float, threshold: float = 0.0
    ) -> "Outcome":
        """Of a score that is accepted above the threshold."""
        answer = int(score > threshold)
        right = answer == label
        clean = {"clean_answer": answer, "clean_score": score}
        return cls(setting, key, right, right, label, not right, False, answer, score, **clean)  # type: ignore[arg-type]

    def under(self, **changes: Any) -> "Outcome":
        """In another setting. Names that ``Setting`` lacks join its details."""
        own = {key: changes.pop(key) for key in Setting._fields if key in changes}
        details = tuple((dict(self.setting.details) | changes).items())
        return self._replace(setting=self.setting._replace(details=details, **own))

    def before_attack(self) -> "Outcome":
        setting = self.setting._replace(attack=CLEAN, eps=0.0, steps=None, method=None)
        answer, flagged = self.clean_answer, self.clean_flagged
        fooled = answer != self.label and not flagged
        verdict = self.clean_correct, self.clean_correct, self.label, fooled, flagged, answer
        parts = self.parts if self.setting.attack == CLEAN else None
        clean = Outcome(setting, self.key, *verdict, self.clean_score, parts=parts)
        return clean.with_speakers_of(self)

    def with_speakers_of(self, source: Any) -> "Outcome":
        """With the speakers of an example or of another outcome, and whether one is spoofed."""
        names = "speaker", "enrolled_speaker", "is_spoof"
        return self._replace(**{name: getattr(source, name) for name in names})

    def as_json(self) -> dict[str, Any]:
        """Format 1's own keys, and those others that hold something."""
        setting, own = self.setting, self._asdict()
        kept = {k: v for k, v in own.items() if v is not Outcome._field_defaults.get(k, ...)}
        about = {k: v for k, v in setting._asdict().items() if v} | {"eps": setting.eps}
        sizes = dict.fromkeys(("linf", "l2"), 0.0 if setting.attack == CLEAN else None)
        first = {"utterance": self.key, "steps": setting.steps, "snr_db": None, **sizes}
        return first | about | {k: v for k, v in kept.items() if k not in ("setting", "key")}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Outcome":
        about = {key: stored[key] for key in Setting._fields if key in stored}
        about["details"] = tuple(map(tuple, stored.get("details", ())))
        own = {key: stored[key] for key in cls._fields if key in stored}
        return cls(Setting(**about), stored["utterance"], **own)


def worst_case(outcomes: Iterable[Outcome], budgets: Iterable[float] = ()) -> list[Outcome]:
    """Each example's worst outcome within each budget; by default, each that was attacked.

    An attacker may send the clean input, or use any attack with a smaller budget. So an example is
    correct only if it is so under all of these, and it has the most misleading of their scores.
    """
    families: dict[Setting, dict[Any, list[Outcome]]] = defaultdict(lambda: defaultdict(list))
    for each in outcomes:
        if each.setting.attack != CLEAN:
            families[each.setting.worst(0.0)][each.key, each.group].append(each)
    worst, given = [], list(budgets)
    for family, examples in families.items():
        tried = (each.setting.eps for own in examples.values() for each in own)
        for eps in given or dict.fromkeys(tried):
            within = ([o for o in own if o.setting.eps <= eps] for own in examples.values())
            worst += [_worst(own, family.worst(eps)) for own in within if own]
    return worst


def _worst(outcomes: list[Outcome], setting: Setting) -> Outcome:
    chosen = max(outcomes, key=lambda each: (each.fooled, not each.correct, each.setting.eps))
    scores = [s for each in outcomes for s in (each.score, each.clean_score) if s is not None]
    return chosen._replace(
        setting=setting,
        correct=all(each.correct and each.clean_correct for each in outcomes),
        fooled=chosen.fooled or not (chosen.clean_correct or chosen.clean_flagged),
        score=(min if chosen.label else max)(scores, default=None),
    )


def by_setting(outcomes: Iterable[Outcome]) -> dict[Setting, list[Outcome]]:
    groups = defaultdict(list)
    for outcome in outcomes:
        groups[outcome.setting].append(outcome)
    return dict(groups)


def by_class(outcomes: Sequence[Outcome]) -> list[list[float]]:
    """The scores of class 1, which should be accepted, and those of class 0."""
    if any((each.label or 0) > 1 for each in outcomes):  # more classes have no one score
        return [[], []]
    return [[o.score for o in outcomes if o.label == n and o.score is not None] for n in (1, 0)]


def write_outcomes(folder: Path, outcomes: Iterable[Outcome]) -> None:
    lines = ",\n".join(json.dumps(each.as_json(), ensure_ascii=False) for each in outcomes)
    write_text(folder / OUTCOMES_FILE, f'{{"format": {_FORMAT}, "outcomes": [\n{lines}\n]}}\n')


def read_outcomes(folder: Path) -> list[Outcome]:
    """The outcomes in a job's folder; a job that keeps none has none."""
    if not (folder / OUTCOMES_FILE).exists():
        return []
    return list(map(Outcome.from_json, read_json(folder / OUTCOMES_FILE, _FORMAT)["outcomes"]))
