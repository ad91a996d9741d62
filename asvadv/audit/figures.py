"""An audit's findings, to rows and tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from asvadv.audit.budgets import Level
from asvadv.evaluation.findings import Finding
from asvadv.evaluation.outcomes import (
    ACCURACY,
    CLEAN,
    WORST_CASE,
    Row,
    attack_effect,
    eer_figure,
    share_figure,
)
from asvadv.report.results import Results

# The errors on class 0 and on class 1, each with its table's title.
_ERRORS = {
    "sid": {},
    "cm": {
        "spoof_accepted_pct": "False acceptances: spoofs accepted (%)",
        "bonafide_rejected_pct": "False rejections: bona fide utterances rejected (%)",
    },
    "asv": {
        "false_accept_pct": "False acceptances: impostors accepted (%)",
        "false_reject_pct": "False rejections: true speakers rejected (%)",
    },
}
_NOTES = {
    ACCURACY: "A sample counts only if it is right when clean, and no attack within the budget "
    "gets a wrong answer through. A stronger attack may leave less.",
    "eer_pct": "Both classes are attacked, and each sample has its most misleading score. Above "
    "50, the wrong class scores higher.",
}


def tabulate(
    task: str,
    about: Mapping[str, Any],
    found: Mapping[Level, Sequence[Finding]],
    attacks: Sequence[str],
    gated: bool,
) -> Results:
    """``about`` goes into every row. A system with gates has no one score, and so no EER."""
    clean = next(iter(found.values()))
    plain = {**about, "attack": CLEAN, "eps": 0.0}
    scores = None if gated else [each.clean_score for each in clean]
    rows = _rows(task, plain, clean, [each.right for each in clean], scores)
    if gated:
        flags = share_figure(np.array([each.flagged for each in clean]))
        rows.append({**plain, "metric": "false_positive_pct", **flags})
    headings = {0.0: "clean"} | {level.limit.eps: f"worst case, {level.name}" for level in found}
    by_attack = []
    for level, each in found.items():
        budget = {"eps": level.limit.eps}
        budget |= {} if level.snr_db is None else {"min_snr_db": level.snr_db}
        worst = {**about, "attack": WORST_CASE, **budget}
        scores = None if gated else [f.score for f in each]
        accuracy, *errors = _rows(task, worst, each, [f.survives for f in each], scores)
        ratios = [f.snr_db for f in each if f.snr_db is not None]
        accuracy |= attack_effect([f.survives for f in each if f.right], len(each), ratios)
        rows += [accuracy | {"max_linf": max(f.linf for f in each)}, *errors]
        steps = [_after(worst, each, attacks[: n + 1]) for n in range(len(attacks))]
        title = f"Accuracy (%) left after each attack in turn, at {level.name}"
        by_attack.append((steps, _view(title, [rows[0], *steps], {})))
    titles = {ACCURACY: "Accuracy (%)", **_ERRORS[task], "eer_pct": "EER (%)"}
    titles["false_positive_pct"] = "Clean samples that are flagged (%)"
    views = [
        _view(title, shown, headings) | {"note": _NOTES.get(metric, "")}
        for metric, title in titles.items()
        if (shown := [row for row in rows if row["metric"] == metric])
    ]
    rows += [row for steps, _ in by_attack for row in steps]
    return Results(rows=rows, views=views + [view for _, view in by_attack])


def _rows(
    task: str,
    about: Row,
    found: Sequence[Finding],
    right: Sequence[bool],
    scores: Sequence[float] | None,
) -> list[Row]:
    hits, labels = np.array(right), np.array([each.label for each in found])
    figures = {ACCURACY: share_figure(hits)}
    for label, metric in enumerate(_ERRORS[task]):
        figures[metric] = share_figure(~hits[labels == label])
    if _ERRORS[task] and scores is not None:
        figures["eer_pct"] = eer_figure(*(np.array(scores)[labels == label] for label in (1, 0)))
    return [{**about, "metric": metric, **figure} for metric, figure in figures.items()]


def _after(about: Row, found: Sequence[Finding], attacks: Sequence[str]) -> Row:
    left = np.array([each.right and each.fell_to not in attacks for each in found])
    row = {**about, "attack": attacks[-1], "metric": ACCURACY, "cumulative": True}
    return row | share_figure(left)


def _view(title: str, rows: Sequence[Row], headings: Mapping[float, str]) -> dict[str, Any]:
    columns = [
        {key: row[key] for key in ("attack", "eps", "metric")}
        | {
            "heading": headings.get(
                row["eps"], "clean" if row["attack"] == CLEAN else row["attack"]
            )
        }
        for row in rows
    ]
    lines = {"systems": [rows[0]["system"]], "defenses": [rows[0]["defense"]]}
    return {"title": title, **lines, "columns": columns}
