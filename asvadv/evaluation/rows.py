"""The one row builder: outcomes, through metrics, to the rows of ``results.json``."""

import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from asvadv.data.audio import LSB
from asvadv.errors import AsvadvError
from asvadv.evaluation.metrics import Estimate, estimate, find_metric, speaker_draws
from asvadv.evaluation.outcomes import Outcome, Setting, by_setting
from asvadv.metrics.intervals import difference_interval, wilson_interval
from asvadv.user_code import blamed_on

Row = dict[str, Any]
Metrics = Iterable[str | Callable[..., Any]]


def rows(outcomes: Iterable[Outcome], metrics: Metrics) -> list[Row]:
    """A row for each setting and metric, in order of appearance.

    Outcomes in groups, such as training runs, give the mean and the deviation over the groups.
    """
    functions, found = dict(map(find_metric, metrics)), []
    for setting, own in by_setting(outcomes).items():
        groups = sorted({each.group for each in own if each.group is not None})
        parts = [[each for each in own if each.group == group] for group in groups] or [own]
        for name, function in functions.items():
            measured = [_estimates(name, function, part) for part in parts]
            for metric, result in measured[0].items():
                if groups:
                    values = [each[metric].value for each in measured if metric in each]
                    result = spread(values, len({each.key for each in own}))
                found.append(row(setting, metric, result))
    return found


def row(setting: Setting, metric: str, estimate: Estimate) -> Row:
    digits = 4 if metric.endswith("_pct") else 6
    interval = {"ci95": [round(edge, digits) for edge in estimate.ci95]} if estimate.ci95 else {}
    result = {"value": round(estimate.value, digits), "n": estimate.n, **interval, **estimate.more}
    return {**setting.keys(), "metric": metric, **result}


def spread(values: Sequence[float], n: int) -> Estimate:
    """The mean of several runs' values, with their sample deviation."""
    deviation = {"std": round(statistics.stdev(values), 4)} if len(values) > 1 else {}
    each = [round(value, 4) for value in values]
    return Estimate(statistics.mean(values), n, None, {**deviation, "runs": each})


def difference_rows(outcomes: Iterable[Outcome], reference: str) -> list[Row]:
    """The reference system's accuracy minus each other's, paired by example.

    Of several training runs the first counts, since the runs share their examples.
    """
    by_key = {
        setting: {each.key: each for each in reversed(own)}
        for setting, own in by_setting(outcomes).items()
    }
    # Details, such as how a system was trained, need not agree.
    references = {s[1:5]: found for s, found in by_key.items() if s.system == reference}
    found = []
    for setting, theirs in by_key.items():
        ours = {} if setting.system == reference else references.get(setting[1:5], {})
        if keys := [key for key in ours if key in theirs]:
            deficit = _deficit([ours[key] for key in keys], [theirs[key] for key in keys])
            found.append(row(setting, "accuracy_deficit_pct", deficit) | {"reference": reference})
    return found


def _deficit(ours: Sequence[Outcome], theirs: Sequence[Outcome]) -> Estimate:
    first, second = [each.correct for each in ours], [each.correct for each in theirs]
    draws = speaker_draws(ours) or speaker_draws(theirs)  # older outcomes have no speakers
    value, interval = (
        (sum(first) - sum(second)) / len(ours),
        difference_interval(first, second, draws),
    )
    return estimate(value, len(ours), interval, draws, 100)


def clearly_above(share: Row, percent: float) -> bool:
    """By Wilson's interval: a warning is about these speakers, so others must not silence it."""
    return 100 * wilson_interval(share["value"] / 100 * share["n"], share["n"])[0] > percent


def budget_warnings(budgets: Iterable[float]) -> list[str]:
    """A sentence for each budget that 16-bit audio cannot carry."""
    return [
        f"eps {eps:g} is below one 16-bit step (1/32768): its results hold for float audio, "
        "and saving as 16-bit would erase the perturbation."
        for eps in sorted(set(budgets))
        if 0 < eps < LSB
    ]


def _estimates(name: str, metric: Callable[..., Any], own: list[Outcome]) -> dict[str, Estimate]:
    with blamed_on(f"the metric '{name}' fails"):
        given = metric(own)
        found = {
            key: value if isinstance(value, Estimate) else Estimate(float(value), len(own))
            for key, value in (given if isinstance(given, Mapping) else {name: given}).items()
            if value is not None
        }
    for key in (key for key, each in found.items() if not abs(each.value) < float("inf")):
        raise AsvadvError(f"the metric '{key}' is not finite; return None where it has no value")
    return found
