"""What the hardening costs on the clean held-out audio."""

from collections.abc import Iterator

from asvadv.audit.calibration import at_threshold
from asvadv.evaluation import judging
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.system import System

ALL_CLEAN, OLD_ENROLMENTS, OLD_THRESHOLD = "all clean audio", "old enrolments", "old threshold"


def clean_outcomes(system: System, examples: ExampleSet, enroller: System) -> Iterator[Outcome]:
    """With the enrolments that ``enroller`` makes."""
    for group in examples.by_utterance():
        batch = examples.seen_by(enroller, examples.load(group))
        yield from judging.judge(system, batch, judging.respond(system, batch, group[0].utterance))


def price(original: System, hardened: System, test: ExampleSet) -> list[Outcome]:
    """Both models on all of the test set; and the new one with what users keep of the old one."""
    before, after = (list(clean_outcomes(each, test, each)) for each in (original, hardened))
    found = [each.under(condition=ALL_CLEAN) for each in (*before, *after)]
    if hardened.binary:
        moved = (at_threshold(each, original.threshold) for each in after)
        found += [each.under(condition=OLD_THRESHOLD) for each in moved]
    if test.examples[0].enrol:
        mixed = clean_outcomes(hardened, test, original)
        found += [each.under(condition=OLD_ENROLMENTS) for each in mixed]
    return found
