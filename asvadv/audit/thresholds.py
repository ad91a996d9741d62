"""Which thresholds an audit's system gets, and what the report says of their origin."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from statistics import median
from typing import NamedTuple

from asvadv.audit import calibration
from asvadv.audit.setup import Audit
from asvadv.errors import AsvadvError
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.system import CascadeSystem, TandemSystem


class Known(NamedTuple):
    """A model's threshold as the user has ``given`` it, and as the model brings it."""

    given: float | None
    own: float | None


def set_thresholds(audit: Audit, model: Known, countermeasure: Known, fpr: float) -> None:
    system, set_here = audit.system, list[str]()
    if isinstance(system, CascadeSystem):
        if model.given is not None:
            raise AsvadvError("a cascade has its own thresholds, and takes no others")
        audit.warnings += ["A cascade keeps its thresholds: --dev sets none."] * bool(audit.dev)
        return
    scored = cache(partial(audit.calibration_outcomes, "scores for the threshold"))
    of_two_logits = 0.0 if audit.outputs == 2 else None
    if isinstance(system, TandemSystem):
        own = of_two_logits if countermeasure.own is None else countermeasure.own
        _set_pair(audit, system, (model, countermeasure._replace(own=own)), scored(), set_here)
    elif system.binary:
        if model.own is None and audit.examples.examples[0].enrol is None:
            model = model._replace(own=of_two_logits)
        system.threshold = _chosen(audit, "threshold", model, scored, set_here)
        if set_here and not (audit.dev or system.stages):
            audit.scored = [calibration.at_threshold(o, system.threshold) for o in scored()]
    if system.detector is not None:
        calibration.check_fpr(fpr, len((audit.dev or audit.examples).examples))
        distances = audit.calibration_outcomes("distances for the detector")
        system.max_distance = calibration.detector_threshold(system, distances, fpr)
        audit.thresholds["detector_threshold"] = system.max_distance
        audit.facts["Decision"].append(
            f"The detector flags distances above {system.max_distance:.6g}: "
            f"{100 * fpr:g} % of {_where(audit)} when clean"
        )
        set_here.append("detector's threshold")
    if set_here and audit.is_audited(audit.dev or audit.examples):
        audit.warnings.append(
            f"The {' and the '.join(set_here)} came from the audited samples themselves, "
            "which flatters the clean results. Give other data with --dev."
        )


def _set_pair(
    audit: Audit,
    system: TandemSystem,
    known: Sequence[Known],
    scored: Sequence[Outcome],
    set_here: list[str],
) -> None:
    """The verifier's is between speakers, and the countermeasure's between kinds of speech."""
    parts = [(each, each.parts) for each in scored if each.parts]
    speakers = [o._replace(score=both[0]) for o, both in parts if not o.is_spoof]
    kinds = [o._replace(score=both[1], label=int(not o.is_spoof)) for o, both in parts]
    found = []
    for name, own, outcomes in zip(_PAIR, known, (speakers, kinds), strict=True):
        threshold = _chosen(audit, name, own, outcomes.copy, set_here)
        found.append((threshold, median(abs((o.score or 0) - threshold) for o in outcomes) or 1.0))
    system.thresholds, system.scales = zip(*found, strict=True)


_PAIR = "verifier_threshold", "countermeasure_threshold"


def _chosen(
    audit: Audit,
    name: str,
    known: Known,
    scored: Callable[[], Sequence[Outcome]],
    set_here: list[str],
) -> float:
    """A model's own threshold was not set for a channel that distorts the audio."""
    distorts, whose = getattr(audit.system.channel, "distorts", False), name.rpartition("_")[0]
    if known.given is not None:
        threshold, origin = known.given, "as given"
    elif known.own is not None and not (audit.dev or distorts):
        threshold, origin = known.own, "the model's own"
    else:
        threshold = calibration.equal_error_threshold(scored())
        origin = f"set at the clean EER of {_where(audit)}" + ", through the channel" * distorts
        set_here.append(name.replace("_", "'s "))
    audit.thresholds[name] = threshold
    scores = f"The {whose}'s scores" if whose else "Scores"
    audit.facts["Decision"].append(f"{scores} above {threshold:.6g} are accepted: {origin}")
    return threshold


def _where(audit: Audit) -> str:
    return "the development data" if audit.dev else "the audited data"
