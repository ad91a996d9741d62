"""Closed-set speaker identification."""

from asvadv.data import Utterance
from asvadv.tasks.base import Task


class Identification(Task):
    title, reads = "speaker identifier", "sid"

    def class_of(self, utterance: Utterance) -> str:
        return utterance.speaker


def build() -> Task:
    return Identification()
