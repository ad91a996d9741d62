"""Spoofing countermeasures: bona fide speech is accepted, and a spoof is rejected."""

from collections.abc import Sequence
from typing import ClassVar

from asvadv.data import DataDir, Utterance
from asvadv.data.labels import CM_CLASSES, label_of
from asvadv.evaluation.examples import ExampleSet
from asvadv.tasks.base import Task


class SpoofDetection(Task):
    title, binary, reads = "countermeasure", True, "cm"
    metrics: ClassVar = {
        **Task.metrics,
        "spoof_accepted_pct": "FAR: spoofs accepted (%)",
        "bonafide_rejected_pct": "FRR: bona fide utterances rejected (%)",
        "eer_pct": "EER (%)",
    }

    def class_of(self, utterance: Utterance) -> str:
        return label_of(given := super().class_of(utterance)) or given

    def examples(
        self, data: DataDir, classes: Sequence[str] | None = None, seed: int = 0
    ) -> ExampleSet:
        return super().examples(data, CM_CLASSES, seed)


def build() -> Task:
    return SpoofDetection()
