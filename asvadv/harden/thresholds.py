"""The thresholds of the two models, from the development set."""

from collections.abc import Sequence
from functools import partial

import torch

from asvadv.attacks import GradientAttack
from asvadv.audit.calibration import equal_error_threshold
from asvadv.corpora.sampling import spread
from asvadv.evaluation.batching import Batching, shapes_of
from asvadv.evaluation.evasion import EvasionLoss
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.outcomes import Outcome, by_class
from asvadv.evaluation.suite.traits import PROBED_EXAMPLES
from asvadv.evaluation.system import System
from asvadv.harden.price import clean_outcomes
from asvadv.threats import Batch

_ATTACKED_EXAMPLES = 300


def clean_threshold(system: System, dev: ExampleSet) -> float:
    return equal_error_threshold(list(clean_outcomes(system, dev, system)))


def robust_threshold(system: System, dev: ExampleSet, attack: GradientAttack) -> float:
    """At the EER of clean and attacked scores together, unless the clean EER's errs less on them.

    The clean EER lies in the tails of the scores, and often much nearer to one class than to the
    other. An attack then flips that class, though a threshold between the two would withstand it.
    """
    clean, attacked = list(clean_outcomes(system, dev, system)), _attacked(system, dev, attack)
    both = clean + attacked * round(len(clean) / len(attacked))  # so that they weigh alike
    return min(map(equal_error_threshold, (clean, both)), key=partial(_total_error, both))


def _attacked(system: System, dev: ExampleSet, attack: GradientAttack) -> list[Outcome]:
    """Each score is pushed as far as it goes, so the present threshold does not matter."""
    attack = attack.replace(objective=EvasionLoss(system), stop_when_fooled=False)
    singles = [dev.single(system, each) for each in dev.at_most(_ATTACKED_EXAMPLES).examples]
    batching, found = Batching.probe(system, spread(singles, PROBED_EXAMPLES)), []

    def judge(group: Sequence[Batch]) -> None:
        joined = Batch.join(group)
        sent = attack(system, joined.inputs, joined.labels, joined.lengths)
        found.extend(batching.verdicts(system, joined.with_inputs(sent).split()))

    torch.manual_seed(dev.seed)
    batching.in_groups(singles, shapes_of, judge)
    return found


def _total_error(outcomes: Sequence[Outcome], threshold: float) -> float:
    """FAR plus FRR."""
    wanted, unwanted = by_class(outcomes)
    rejected = sum(score <= threshold for score in wanted) / len(wanted)
    return rejected + sum(score > threshold for score in unwanted) / len(unwanted)
