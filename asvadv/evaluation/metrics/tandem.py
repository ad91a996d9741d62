"""Metrics of a verifier behind a countermeasure, at their fixed thresholds.

The costs have ASVspoof 5's priors. Each is 1 for the better of accepting and rejecting everything,
and an attack can drive it higher.
"""

from collections.abc import Callable, Sequence
from statistics import mean

from asvadv.evaluation.metrics import Estimate, share_of
from asvadv.evaluation.outcomes import Outcome
from asvadv.metrics.costs import CHALLENGE_COSTS, CHALLENGE_PRIORS, error_weights

_VERIFIER, _COUNTERMEASURE = range(2)


def spoof_trials_accepted_pct(outcomes: Sequence[Outcome]) -> Estimate | None:
    return share_of(_kinds(outcomes)[2], lambda each: not each.correct)


def nontargets_accepted_pct(outcomes: Sequence[Outcome]) -> Estimate | None:
    return share_of(_kinds(outcomes)[1], lambda each: not each.correct)


def spoofs_past_verifier_pct(outcomes: Sequence[Outcome]) -> Estimate | None:
    return share_of((o for o in outcomes if o.is_spoof and o.parts), _passes(_VERIFIER))


def spoofs_past_countermeasure_pct(outcomes: Sequence[Outcome]) -> Estimate | None:
    return share_of((o for o in outcomes if o.is_spoof and o.parts), _passes(_COUNTERMEASURE))


def a_dcf(outcomes: Sequence[Outcome]) -> float | None:
    """The cost of the pair's own decisions (Shim and others, 2024)."""
    if not all(kinds := _kinds(outcomes)):
        return None
    return _cost(*(mean(not each.correct for each in own) for own in kinds))


def t_dcf(outcomes: Sequence[Outcome]) -> float | None:
    """The unconstrained t-DCF (Kinnunen and others, 2020), from each model's own error rates.

    It takes the two models' errors to be independent, which an attack on both makes untrue.
    """
    targets, nontargets, spoofs = kinds = _kinds([each for each in outcomes if each.parts])
    if not all(kinds):
        return None
    bonafide_passes = mean(map(_passes(_COUNTERMEASURE), [*targets, *nontargets]))
    spoof_passes = mean(map(_passes(_COUNTERMEASURE), spoofs))
    target, nontarget, spoof = (mean(map(_passes(_VERIFIER), own)) for own in kinds)
    return _cost(1 - bonafide_passes * target, bonafide_passes * nontarget, spoof_passes * spoof)


def _kinds(outcomes: Sequence[Outcome]) -> list[list[Outcome]]:
    """The target, nontarget and spoof trials."""
    wanted = (1, False), (0, False), (0, True)
    return [[o for o in outcomes if (o.label, o.is_spoof) == kind] for kind in wanted]


def _passes(part: int) -> Callable[[Outcome], bool]:
    return lambda each: each.parts is not None and each.parts[part] > 0


def _cost(*error_rates: float) -> float:
    weights = error_weights(CHALLENGE_PRIORS, CHALLENGE_COSTS, 3)
    total = sum(weight * rate for weight, rate in zip(weights, error_rates, strict=True))
    return total / min(weights[0], sum(weights[1:]))
