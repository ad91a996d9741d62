"""An audit's outcomes, to its rows and tables."""

from collections.abc import Mapping, Sequence
from typing import Any

from asvadv.audit.budgets import budget_name
from asvadv.evaluation.outcomes import Outcome, worst_case
from asvadv.evaluation.rows import Row, rows
from asvadv.report.results import Results
from asvadv.threats import ThreatModel

_NOTES = {
    "accuracy_pct": "The worst case is the robust accuracy: an example counts only if it is right "
    "when clean, and no attack within the budget gets a wrong answer through. A stronger attack "
    "may leave less.",
    "eer_pct": "Both classes are attacked, and each example has its most misleading score. Above "
    "50, the wrong class scores higher.",
}


def tabulate(
    outcomes: Sequence[Outcome],
    clean: Sequence[Outcome],
    threats: Sequence[ThreatModel],
    attacks: Sequence[str],
    metrics: Mapping[Any, str],
) -> Results:
    """``metrics`` gives each one's title. ``attacks`` are the suite's, in order."""
    headings, settings, by_attack = {0.0: "clean"}, [clean], []
    for threat in threats:
        headings[threat.eps] = f"worst case, {budget_name(threat)}"
        budget = {} if threat.snr_db is None else {"min_snr_db": threat.snr_db}
        worst = [each.under(**budget) for each in worst_case(outcomes, [threat.eps])]
        settings.append(worst)
        left = (_after(o, attacks[: n + 1]) for n in range(len(attacks)) for o in worst)
        title = f"Accuracy (%) left after each attack in turn, at {budget_name(threat)}"
        by_attack.append((title, rows(left, ["accuracy_pct"])))
    results, tables = Results(), {}  # type: ignore[var-annotated]
    for own in settings:
        for metric, title in {"accuracy_pct": "Accuracy (%)", **metrics}.items():
            for row in rows(own, [metric]):
                results.rows.append(row)
                tables.setdefault((title or row["metric"], row["metric"]), []).append(row)
    for (title, metric), shown in tables.items():
        results.views.append(_view(title, shown, headings) | {"note": _NOTES.get(metric, "")})
    for title, shown in by_attack:
        results.views.append(_view(title, [results.rows[0], *shown], {0.0: "clean"}))
        results.rows += shown
    return results


def _after(outcome: Outcome, attacks: Sequence[str]) -> Outcome:
    correct = outcome.clean_correct and outcome.fell_to not in attacks
    left = Outcome(outcome.setting, outcome.key, outcome.clean_correct, correct)
    return left.under(attack=attacks[-1], cumulative=True)


def _view(title: str, shown: Sequence[Row], headings: Mapping[float, str]) -> dict[str, Any]:
    keys = "attack", "eps", "metric", "condition"
    columns = [{key: row[key] for key in keys if key in row} for row in shown]
    columns = [each | {"heading": headings.get(each["eps"], each["attack"])} for each in columns]
    lines = {"systems": [shown[0]["system"]], "defenses": [shown[0]["defense"]]}
    return {"title": title, **lines, "columns": columns}
