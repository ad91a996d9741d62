"""Spoofing-aware verification: a verifier behind a countermeasure, on three kinds of trial."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

from asvadv.corpora.sampling import shuffled
from asvadv.corpora.trials import by_speaker
from asvadv.data import DataDir, Trial
from asvadv.data.labels import SPOOF, label_of
from asvadv.errors import AsvadvError, some_of
from asvadv.evaluation.examples import ExampleSet
from asvadv.tasks.asv import Verification
from asvadv.tasks.base import Task


class SpoofingAware(Verification):
    title, reads = "speaker verifier behind a countermeasure", "sasv"
    metrics: ClassVar = {
        **Task.metrics,
        "spoof_trials_accepted_pct": "Spoofs accepted (%)",
        "nontargets_accepted_pct": "Other speakers accepted (%)",
        "false_reject_pct": "True speakers rejected (%)",
        "a_dcf": "a-DCF",
        "t_dcf": "t-DCF",
        "spoofs_past_verifier_pct": "Spoofs past the verifier (%)",
        "spoofs_past_countermeasure_pct": "Spoofs past the countermeasure (%)",
    }

    def examples(
        self, data: DataDir, classes: Sequence[str] | None = None, seed: int = 0
    ) -> ExampleSet:
        """A spoof trial is a nontarget trial whose test side is labelled as a spoof."""
        spoofs = {each.id for each in data if label_of(each.label or "") == SPOOF}
        trials = data.trials or self._drawn(data, spoofs, seed)
        tested = {trial.test for trial in trials}
        # A speaker is enrolled by what no trial tests, which must not be a spoof.
        kept = (each for each in data if each.id in tested or each.id not in spoofs)
        found = super().examples(DataDir(kept, trials, allow_pipes=data.allow_pipes), seed=seed)
        examples = [each._replace(is_spoof=each.utterance in spoofs) for each in found.examples]
        genuine = {key for trial in trials for key in found.enrolled(trial.enrol)}
        if wrong := spoofs & (genuine | {trial.test for trial in trials if trial.is_target}):
            raise AsvadvError(
                f"a spoof can be neither an enrolment nor a target: {some_of(sorted(wrong))}"
            )
        if {each.is_spoof for each in examples if not each.label} != {False, True}:
            raise AsvadvError(
                "--task sasv needs spoof trials and nontarget trials: give --trials that has both, "
                "or a --protocol with the labels and speakers of bona fide speech and of its spoofs"
            )
        return replace(found, examples=examples, note="" if data.trials else ", drawn at random")

    def _drawn(self, data: DataDir, spoofs: set[str], seed: int) -> list[Trial]:
        """Each spoof claims to be its own speaker, if the data has bona fide speech of them."""
        genuine = DataDir(each for each in data if each.id not in spoofs)
        own, trials = by_speaker(genuine), super().examples(genuine, seed=seed).data.trials
        for number, key in enumerate(sorted(spoofs)):
            enrolments = shuffled((u.id for u in own.get(data[key].speaker, ())), seed + number)
            trials += [Trial(enrol, key, False) for enrol in enrolments[:1]]
        return trials


def build() -> Task:
    return SpoofingAware()
