"""What happened to each utterance, and the rows that sum it up."""

import json
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from asvadv.files import read_json, write_text
from asvadv.metrics import eer, paired_difference_interval, wilson_interval

Row = dict[str, Any]
CLEAN = "none"
NO_DEFENSE = "none"
WORST_CASE = "worst_case"
ACCURACY = "accuracy_pct"
_FORMAT = 1
_FILE = "outcomes.json"
LSB = 1 / 32768  # one step of 16-bit audio


@dataclass(frozen=True)
class Outcome:
    """One utterance under one attack. ``snr_db`` is None where nothing was changed."""

    system: str
    attack: str
    eps: float
    steps: int
    utterance: str
    clean_correct: bool
    correct: bool
    linf: float = 0.0
    l2: float = 0.0
    snr_db: float | None = None


def write_outcomes(folder: Path, outcomes: Iterable[Outcome]) -> None:
    lines = ",\n".join(json.dumps(asdict(outcome), ensure_ascii=False) for outcome in outcomes)
    write_text(folder / _FILE, f'{{"format": {_FORMAT}, "outcomes": [\n{lines}\n]}}\n')


def read_outcomes(folder: Path) -> list[Outcome]:
    """The outcomes in a job's folder; a job that keeps none has none."""
    if not (folder / _FILE).exists():
        return []
    return [Outcome(**fields) for fields in read_json(folder / _FILE, _FORMAT)["outcomes"]]


def accuracy_rows(outcomes: Iterable[Outcome]) -> list[Row]:
    """A row for each system, attack and budget, in order of appearance."""
    return [_accuracy_row(group) for group in _grouped(outcomes).values()]


def worst_case(outcomes: Iterable[Outcome], eps: float) -> list[Outcome]:
    """For each system and utterance, whether it survives every attack within ``eps``."""
    worst: dict[tuple[str, str], Outcome] = {}
    for outcome in outcomes:
        if outcome.eps <= eps and outcome.attack != CLEAN:
            key = outcome.system, outcome.utterance
            correct = outcome.correct and (key not in worst or worst[key].correct)
            worst[key] = Outcome(key[0], WORST_CASE, eps, 0, key[1], outcome.clean_correct, correct)
    return list(worst.values())


def difference_rows(outcomes: Iterable[Outcome], reference: str) -> list[Row]:
    """The reference system's accuracy minus each other's, paired by utterance."""
    groups = _grouped(outcomes)
    rows = []
    for (system, attack, eps), group in groups.items():
        if system != reference and (reference, attack, eps) in groups:
            theirs = {outcome.utterance: outcome.correct for outcome in group}
            ours = groups[reference, attack, eps]
            first = [outcome.correct for outcome in ours]
            second = [theirs[outcome.utterance] for outcome in ours]
            value = (sum(first) - sum(second)) / len(first)
            interval = paired_difference_interval(first, second)
            row = _row(group[0], "accuracy_deficit_pct", value, len(first), interval)
            rows.append(row | {"reference": reference})
    return rows


def budget_warnings(budgets: Iterable[float]) -> list[str]:
    """A sentence for each budget that 16-bit audio cannot carry."""
    return [
        f"eps {eps:g} is below one 16-bit step (1/32768): its figures hold for float audio, "
        "and saving as 16-bit would erase the perturbation."
        for eps in sorted(set(budgets))
        if 0 < eps < LSB
    ]


def percentage(value: float, n: int, interval: Sequence[float]) -> Row:
    """The part of a row that gives a fraction and its interval."""
    edges = [round(100 * edge, 4) for edge in interval]
    return {"value": round(100 * value, 4), "n": n, "ci95": edges}


def share_figure(events: np.ndarray) -> Row:
    """The same for the share of booleans that are true."""
    count, n = int(events.sum()), len(events)
    return percentage(count / n, n, wilson_interval(count, n))


def spread_figure(values: Sequence[float], n: int) -> Row:
    """The same for the mean and the sample deviation of several runs' percentages."""
    deviation = {"std": round(statistics.stdev(values), 4)} if len(values) > 1 else {}
    each = [round(value, 4) for value in values]
    return {"value": round(statistics.mean(values), 4), "n": n, **deviation, "runs": each}


def figure_row(system: str, metric: str, figure: Row, **about: Any) -> Row:
    """A row for a clean input and no defence, unless ``about`` says otherwise."""
    plain = {"system": system, "attack": CLEAN, "defense": NO_DEFENSE, "eps": 0.0}
    return {**plain, **about, "metric": metric, **figure}


def eer_figure(positives: np.ndarray, negatives: np.ndarray) -> Row:
    """The same for an EER. Its interval is the mean of both classes', which errs wide."""
    rate = eer(positives, negatives)[0]
    intervals = [wilson_interval(rate * n, n) for n in (len(positives), len(negatives))]
    return percentage(rate, len(positives) + len(negatives), np.mean(intervals, axis=0).tolist())


def attack_effect(survived: Sequence[bool], n: int, snrs_db: Sequence[float]) -> Row:
    """What an attack itself did. ``survived`` covers those of the ``n`` that were right before."""
    fooled = len(survived) - sum(survived)
    success = round(100 * fooled / len(survived), 4) if survived else None
    effect: Row = {"already_wrong": n - len(survived), "attack_success_pct": success}
    if snrs_db:
        effect["median_snr_db"] = round(statistics.median(snrs_db), 2)
    return effect


def _grouped(outcomes: Iterable[Outcome]) -> dict[tuple[str, str, float], list[Outcome]]:
    groups = defaultdict(list)
    for outcome in outcomes:
        groups[outcome.system, outcome.attack, outcome.eps].append(outcome)
    return dict(groups)


def _row(about: Outcome, metric: str, value: float, n: int, interval: Sequence[float]) -> Row:
    return {
        "system": about.system,
        "attack": about.attack,
        "defense": NO_DEFENSE,
        "eps": about.eps,
        "metric": metric,
        **percentage(value, n, interval),
    }


def _accuracy_row(group: Sequence[Outcome]) -> Row:
    hits, n = sum(outcome.correct for outcome in group), len(group)
    row = _row(group[0], ACCURACY, hits / n, n, wilson_interval(hits, n))
    if group[0].attack != WORST_CASE:
        row["steps"] = group[0].steps
    if group[0].attack == CLEAN:
        return row
    ratios = [outcome.snr_db for outcome in group if outcome.snr_db is not None]
    row |= attack_effect([o.correct for o in group if o.clean_correct], n, ratios)
    if ratios:
        row["max_linf"] = max(outcome.linf for outcome in group)
    return row
