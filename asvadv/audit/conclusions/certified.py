"""From each example's certificate, to certified accuracy: its rows, its table and its line."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from asvadv.audit.attacker.budgets import budget_name, is_curve
from asvadv.audit.certifying import ALPHA, Certificate, Smoothing
from asvadv.evaluation.metrics import share_of
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.rows import row
from asvadv.report.results import ROBUSTNESS, Results
from asvadv.threats import ThreatModel

CERTIFIED, METRIC = "certified", "certified_accuracy_pct"
_STEP_DB, _SPAN_DB = 5, 35


def add_certified(
    results: Results,
    smoothing: Smoothing,
    certificates: Sequence[Certificate],
    clean: Sequence[Outcome],
    threats: Sequence[ThreatModel],
) -> None:
    """It joins the chart of the attacks, or has one of its own if there were none."""
    by_key, lines = {each.key: each for each in certificates}, []
    own = [each for each in clean if each.key in by_key]
    if not own:
        results.warnings.append("There was no time for any certificate: give more --minutes.")
        return
    setting = own[0].setting._replace(attack=CERTIFIED)

    def add(heading: str, holds: Callable[[Certificate], bool], **keys: Any) -> float:
        found = share_of(own, lambda each: holds(by_key[each.key]))
        assert found is not None
        keys = {"attack": CERTIFIED, "condition": heading, **keys}
        results.rows.append(row(setting, METRIC, found) | keys | {"sigma": smoothing.sigma})
        lines.append({"heading": heading, **keys})
        return round(found.value, 2)

    budgets = [threat for threat in threats if not is_curve(threat)]
    at_budgets = [add("no attack", lambda each: each.radius > 0)]
    for threat in budgets:
        as_snr = {} if threat.snr_db is None else {"min_snr_db": threat.snr_db}
        at_budgets.append(add(budget_name(threat), _covers(threat), eps=threat.eps, **as_snr))
    values = sorted((by_key[each.key].snr_db for each in own), reverse=True)
    finite = [each for each in values if math.isfinite(each)] or [40.0]
    lowest = _STEP_DB * math.floor(finite[-1] / _STEP_DB)
    for snr in range(lowest + _SPAN_DB, lowest - 1, -_STEP_DB):
        if snr not in [each.snr_db for each in budgets]:
            keys = {"eps": 10 ** (-snr / 20), "min_snr_db": snr}
            add(f"SNR {snr} dB", lambda each, at=snr: each.snr_db < at, **keys)  # type: ignore[misc]
    view = {"title": "Certified accuracy", "note": _note(smoothing, len(own), len(clean))}
    view |= {"columns": [{"heading": "Certified accuracy (%)", "metric": METRIC}]}  # type: ignore[dict-item]
    results.views.insert(1, {**view, "systems": [setting.system], "lines": lines})
    if not results.charts:
        chart = {"group": "Accuracy under attack", "title": "", "kind": ROBUSTNESS}
        results.charts.append({**chart, "series": []})
    series: dict[str, Any] = {"x": [*range(len(at_budgets))], "y": at_budgets}
    if not budgets:
        drawn = [snr for each in results.charts[0]["series"] for snr in each["x"]]
        x = [max(finite[0] + 5, *drawn, 0), *finite, min(finite[-1] - 5, *drawn, math.inf)]
        y = [100 * sum(value < snr for value in values) / len(values) for snr in x]
        series = {"x": [round(each, 2) for each in x], "y": [round(each, 2) for each in y]}
    results.charts[0]["series"].append({"name": CERTIFIED, **series})


def _covers(threat: ThreatModel) -> Callable[[Certificate], bool]:
    """An L-inf ball is covered if its corners are."""
    if threat.snr_db is None:
        return lambda each: each.radius > threat.eps * math.sqrt(each.samples)
    return lambda each: each.radius > threat.eps * each.norm


def _note(smoothing: Smoothing, certified: int, total: int) -> str:
    cut = f" There was time for {certified} of the {total} examples." * (certified < total)
    return (
        "A lower bound: no attack within the budget can change these right answers. It holds for "
        f"the model's majority vote under Gaussian noise of deviation {smoothing.sigma:g}, whereas "
        "the attacks' upper bound is that of the model as it is. Each certificate counts "
        f"{smoothing.draws} votes, and is wrong with a chance of {ALPHA:g} at most.{cut}"
    )
