"""Speaker verification: a trial's test side is attacked, and its enrolment never is."""

from collections.abc import Iterable, Sequence
from typing import ClassVar

from asvadv.corpora.trials import make_trials
from asvadv.data import DataDir, Trial
from asvadv.data.labels import NONTARGET, TARGET
from asvadv.errors import AsvadvError
from asvadv.evaluation.examples import ExampleSet
from asvadv.tasks.base import Task
from asvadv.tasks.speakers import with_speakers
from asvadv.threats import Example

CLASSES = [f"{NONTARGET} trial", f"{TARGET} trial"]
_TRIALS_PER_UTTERANCE = 2


class Verification(Task):
    title, binary, reads = "speaker verifier", True, "asv"
    metrics: ClassVar = {
        **Task.metrics,
        "false_accept_pct": "FAR: impostors accepted (%)",
        "false_reject_pct": "FRR: true speakers rejected (%)",
        "eer_pct": "EER (%)",
    }

    def examples(
        self, data: DataDir, classes: Sequence[str] | None = None, seed: int = 0
    ) -> ExampleSet:
        """The data's trials; if it has none, they are drawn."""
        note = ""
        if not data.trials:
            drawn = make_trials(list(data), _TRIALS_PER_UTTERANCE, seed)
            data, note = DataDir(data, drawn, allow_pipes=data.allow_pipes), ", drawn at random"
        examples = as_examples(dict.fromkeys(data.trials), data)
        if len({each.key for each in examples}) < len(examples):
            raise AsvadvError("trials lists a pair both as target and as nontarget")
        return ExampleSet(data, examples, CLASSES, note, seed=seed)


def as_examples(trials: Iterable[Trial], data: DataDir) -> list[Example]:
    examples = (Example(trial_key(t), t.test, int(t.is_target), t.enrol) for t in trials)
    return with_speakers(examples, data)


def trial_key(trial: Trial) -> str:
    return f"{trial.test}~{trial.enrol}"


def build() -> Task:
    return Verification()
