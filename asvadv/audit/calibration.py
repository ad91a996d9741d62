"""What an audit finds out and sets on clean data, before any attack."""

import hashlib
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asvadv import metrics
from asvadv.attacks.victim import as_logits
from asvadv.corpora.sampling import seed_for, spread
from asvadv.defenses import ScoreDifferenceDetector
from asvadv.defenses.detector import false_alarms
from asvadv.errors import AsvadvError
from asvadv.evaluation.checks import Check
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.judging import judge, verdict
from asvadv.evaluation.outcomes import Outcome, by_class
from asvadv.evaluation.system import System
from asvadv.threats import Example
from asvadv.user_code import blamed_on

_INSPECTED_EXAMPLES = 20


@torch.no_grad()
def inspect_outputs(system: System, examples: ExampleSet) -> tuple[int, Check]:
    """How many outputs the model has. Probabilities are turned into logits from here on."""
    rows = []
    for example in spread(examples.examples, _INSPECTED_EXAMPLES):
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


def _clean_outcome(system: System, examples: ExampleSet, example: Example) -> Outcome:
    single = examples.single(system, example)
    return judge(system, single, verdict(system, single))[0]


def equal_error_threshold(system: System, examples: ExampleSet) -> float:
    """Midway between two scores, so that no clean example lies on it."""
    scores = by_class([_clean_outcome(system, examples, each) for each in examples.examples])
    rejected = metrics.eer(*scores)[1]
    accepted = min((s for s in scores[0] + scores[1] if s > rejected), default=rejected)
    return (rejected + accepted) / 2


def detector_threshold(system: System, examples: ExampleSet, fpr: float) -> float:
    distances = [_clean_outcome(system, examples, each).distance for each in examples.examples]
    if 0 < fpr < 1 and not false_alarms(fpr, len(distances)):
        raise AsvadvError(
            f"{len(distances)} trials are too few for --fpr {fpr:g}, which needs "
            f"{math.ceil(1 / fpr)}: give more clean data with --dev, or a higher --fpr"
        )
    detector = ScoreDifferenceDetector(system, system)
    detector.calibrate(np.array(distances), [fpr])
    return detector.threshold(fpr)


class Survey(NamedTuple):
    """The digest is of weights and audio. ``order`` has equal lengths side by side."""

    digest: str
    order: list[Example]
    clean: list[Outcome]
    silent: list[str]


def survey(system: System, examples: ExampleSet) -> Survey:
    """Every example meets the model here, so that a bad one fails now and not hours later."""
    digest, lengths, clean, silent = hashlib.sha256(), {}, [], []
    for name, values in system.state_dict().items():
        if isinstance(values, Tensor) and values.is_floating_point() and not values.is_sparse:
            digest.update(name.encode() + values.cpu().double().numpy().tobytes())
    for example in examples.examples:
        single = examples.single(system, example)
        clean += judge(system, single, verdict(system, single))
        wavs = single.inputs["audio"]
        digest.update(f"{example.key} {example.label}".encode() + wavs.cpu().numpy().tobytes())
        lengths[example.key] = wavs.shape[1]
        silent += [] if wavs.any() else [example.key]
    # Lengths come in no order, so that the time left is a fair guess.
    order = sorted(examples.examples, key=lambda each: seed_for(lengths[each.key], ""))
    return Survey(digest.hexdigest(), order, clean, silent)
