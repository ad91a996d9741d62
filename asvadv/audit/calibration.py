"""What an audit finds out and sets on clean data, before any attack."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from asvadv import metrics
from asvadv.attacks.victim import as_logits
from asvadv.corpora.sampling import spread
from asvadv.defenses import ScoreDifferenceDetector
from asvadv.defenses.detector import false_alarms
from asvadv.errors import AsvadvError
from asvadv.evaluation.checks import Check
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.outcomes import Outcome, by_class
from asvadv.evaluation.system import System
from asvadv.user_code import blamed_on

# More than the first few are inspected only while the outputs look like probabilities.
_FIRST_EXAMPLES, _INSPECTED_EXAMPLES = 3, 20


@torch.no_grad()
def inspect_outputs(system: System, examples: ExampleSet) -> tuple[int, Check]:
    """How many outputs the model has. Probabilities are turned into logits from here on."""
    rows: list[torch.Tensor] = []
    for example in spread(examples.examples, _INSPECTED_EXAMPLES):
        if len(rows) >= _FIRST_EXAMPLES and any(row.min() < -1 or row.max() > 1 for row in rows):
            break
        inputs = examples.read(example.utterance)
        with blamed_on(f"the model fails on '{example.key}'"):
            outputs = system.raw(inputs)
        as_logits(outputs, 1)  # refuses other shapes
        rows.append(outputs.float().flatten())
    if len({len(row) for row in rows}) > 1:
        raise AsvadvError("the number of the model's outputs changes with the utterance's length")
    outputs, wanted = torch.stack(rows), len(examples.classes)
    count = outputs.shape[1]
    if (count > 2) if system.binary else (max(2, count) < wanted):
        needed = "one score or two logits" if system.binary else f"one for each of {wanted} classes"
        raise AsvadvError(f"the model gives {count} outputs; this task needs {needed}")
    if count == 1 and getattr(system.model, "bonafide_class", None) == 0:
        outputs = -outputs  # as the model gave them
    in_range = bool(((outputs >= 0) & (outputs <= 1)).all())
    sums_to_one = bool((outputs.sum(1) - 1).abs().max() < 1e-3)
    system.gives_probabilities = in_range and count > 1 and sums_to_one
    warning = (
        "The model gives probabilities, not logits; the audit took their logarithm."
        if count > 1
        else "Every score lies between 0 and 1, as a probability would and a logit would not."
    ) + " Where they saturate the attacks are blind, so give the values before that."
    passed = not (system.gives_probabilities or (count == 1 and in_range))
    return count, Check("logits", passed, "not " * passed + "probabilities", warning)


def equal_error_threshold(clean: Sequence[Outcome]) -> float:
    """Midway between two scores, so that no clean example lies on it."""
    if not all(scores := by_class(clean)):
        raise AsvadvError("the time ran out before both classes were scored; give more --minutes")
    rejected = metrics.eer(*scores)[1]
    accepted = min((s for s in scores[0] + scores[1] if s > rejected), default=rejected)
    return (rejected + accepted) / 2


def at_threshold(clean: Outcome, threshold: float) -> Outcome:
    """What a system with no detector decides at another threshold, which takes no new pass."""
    assert clean.label is not None and clean.score is not None
    moved = Outcome.of_score(clean.setting, clean.key, clean.label, clean.score, threshold)
    margin = (threshold - clean.score) * (1 if clean.label else -1)
    return moved._replace(margin=margin).with_speakers_of(clean)


def check_fpr(fpr: float, trials: int) -> None:
    if 0 < fpr < 1 and not false_alarms(fpr, trials):
        raise AsvadvError(
            f"{trials} trials are too few for --fpr {fpr:g}, which needs "
            f"{math.ceil(1 / fpr)}: give more clean data with --dev, or a higher --fpr"
        )


def detector_threshold(system: System, clean: Sequence[Outcome], fpr: float) -> float:
    check_fpr(fpr, len(clean))
    detector = ScoreDifferenceDetector(system, system)
    detector.calibrate(np.array([each.distance for each in clean]), [fpr])
    return detector.threshold(fpr)
