"""Metrics of the decisions at a fixed threshold."""

import statistics
from collections.abc import Sequence

from asvadv.evaluation.metrics import Estimate, share, share_of
from asvadv.evaluation.outcomes import CLEAN, Outcome


def accuracy_pct(outcomes: Sequence[Outcome]) -> Estimate | None:
    """Under attack its row also says what the attack itself did."""
    estimate = share_of(outcomes, lambda each: each.correct)
    if estimate is None or outcomes[0].setting.attack == CLEAN:
        return estimate
    fell = share(not each.correct for each in outcomes if each.clean_correct)
    wrong = len(outcomes) - (fell.n if fell else 0)
    effect = {"already_wrong": wrong, "attack_success_pct": fell and round(fell.value, 4)}
    if ratios := [each.snr_db for each in outcomes if each.snr_db is not None]:
        effect["median_snr_db"] = round(statistics.median(ratios), 2)
    if sizes := [each.linf for each in outcomes if each.linf is not None]:
        effect["max_linf"] = max(sizes)
    return estimate._replace(more={**estimate.more, **effect})


def false_accept_pct(outcomes: Sequence[Outcome]) -> Estimate | None:
    return share_of((o for o in outcomes if o.label == 0), lambda each: not each.correct)


def false_reject_pct(outcomes: Sequence[Outcome]) -> Estimate | None:
    return share_of((o for o in outcomes if o.label == 1), lambda each: not each.correct)


def genuine_accepted_pct(outcomes: Sequence[Outcome]) -> Estimate | None:
    return share_of((o for o in outcomes if o.label == 1), lambda each: each.correct)


def success_pct(outcomes: Sequence[Outcome]) -> Estimate | None:
    """Wrong answers, whether or not a detector flags them."""
    return share_of(outcomes, lambda each: each.fooled or each.answer not in (each.label, None))


def undetected_success_pct(outcomes: Sequence[Outcome]) -> Estimate | None:
    return share_of(outcomes, lambda each: each.fooled)


# The same, in the words of the countermeasures' literature.
spoof_accepted_pct = bypass_pct = false_accept_pct
bonafide_rejected_pct = false_reject_pct


def precision(outcomes: Sequence[Outcome]) -> float:
    return _true_accepts(outcomes) / max(1, sum(each.answer == 1 for each in outcomes))


def recall(outcomes: Sequence[Outcome]) -> float:
    return _true_accepts(outcomes) / max(1, sum(each.label == 1 for each in outcomes))


def f1(outcomes: Sequence[Outcome]) -> float:
    ones = sum((each.answer == 1) + (each.label == 1) for each in outcomes)
    return 2 * _true_accepts(outcomes) / max(1, ones)


def _true_accepts(outcomes: Sequence[Outcome]) -> int:
    return sum(each.answer == each.label == 1 for each in outcomes)
