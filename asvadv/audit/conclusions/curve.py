"""From each example's smallest successful change, to accuracy against SNR."""

import math
from collections.abc import Sequence
from typing import Any

from asvadv.evaluation.metrics import median, share_of
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.rows import Row, row
from asvadv.evaluation.suite.min_norm import MIN_NORM

MEDIAN_SNR, HEADLINE_SNR_DB = "median_snr_db", 40
_ROW_STEP_DB, _HIGHEST_DB, _MAX_LINES, _BAND_POINTS = 5, 120, 7, 80


def breaking_snr(outcome: Outcome) -> float:
    """In dB. It is +inf for an example that is wrong when clean, and -inf if none was found."""
    if not outcome.clean_correct:
        return math.inf
    return outcome.snr_db if outcome.fooled and outcome.snr_db is not None else -math.inf


def at_snr(outcomes: Sequence[Outcome], snr_db: float) -> list[Outcome]:
    """The decisions within a budget. The search stops at the threshold, so it knows no scores."""
    unknown: dict[str, Any] = dict.fromkeys(("score", "answer", "linf", "l2", "snr_db"))
    budget = {"attack": MIN_NORM, "eps": 10 ** (-snr_db / 20), "min_snr_db": snr_db}
    pairs = ((each, breaking_snr(each) >= snr_db) for each in outcomes)
    return [
        o._replace(correct=not fell, fooled=fell, **unknown).under(**budget) for o, fell in pairs
    ]


def median_rows(outcomes: Sequence[Outcome]) -> list[Row]:
    """Where the curve crosses 50 %, if it does."""
    found = median(outcomes, list(map(breaking_snr, outcomes)))
    if not all(map(math.isfinite, found.ci95 or ())):
        found = found._replace(ci95=None)
    setting = outcomes[0].setting._replace(attack=MIN_NORM, eps=0.0)
    return [row(setting, MEDIAN_SNR, found)] if math.isfinite(found.value) else []


def row_budgets(outcomes: Sequence[Outcome]) -> range:
    """SNRs from one at which nothing falls down to 0 dB."""
    return range(max(_span(outcomes, 10)[0], HEADLINE_SNR_DB), -1, -_ROW_STEP_DB)


def table_budgets(outcomes: Sequence[Outcome]) -> list[int]:
    """A few of those, around the fall."""
    for step in _ROW_STEP_DB, 10, 20:
        highest, lowest = _span(outcomes, step)
        shown = {*range(highest, lowest - 1, -step), HEADLINE_SNR_DB} & {*row_budgets(outcomes)}
        if len(shown) <= _MAX_LINES:
            break
    return sorted(shown, reverse=True)


def curve_series(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """Accuracy after each fall, from faint changes to loud ones, and its 95 % band."""
    values = sorted(map(breaking_snr, outcomes), reverse=True)
    highest, lowest = _span(outcomes, _ROW_STEP_DB)
    ends = max(highest, HEADLINE_SNR_DB) + 5, min(lowest, HEADLINE_SNR_DB) - 5
    x = [ends[0], *(round(v, 2) for v in values if ends[1] < v < ends[0]), ends[1]]
    y = [100 * sum(round(value, 2) < snr for value in values) / len(values) for snr in x]
    band = []
    for snr in x[:-1][:: 1 + len(x) // _BAND_POINTS] + x[-1:]:
        found = share_of(outcomes, lambda each, at=snr: round(breaking_snr(each), 2) < at)  # type: ignore[misc]
        band.append([snr, *(round(edge, 2) for edge in (found and found.ci95) or ())])
    return {"x": x, "y": [round(each, 2) for each in y], "band": band}


def _span(outcomes: Sequence[Outcome], step: int) -> tuple[int, int]:
    """Multiples of ``step`` around the SNRs at which examples fall."""
    values = [each for each in map(breaking_snr, outcomes) if math.isfinite(each)] or [0.0]
    ends = math.floor(max(values) / step) + 1, math.floor(min(values) / step)
    highest, lowest = (min(max(step * end, 0), _HIGHEST_DB) for end in ends)
    return highest, lowest
