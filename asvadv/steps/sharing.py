"""Cutting test sets into the parts that jobs share."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from asvadv.data import DataDir, Trial
from asvadv.experiment.parts import in_parts


def by_length(data: DataDir, batch_size: int) -> list[DataDir]:
    """Whole batches of utterances of like length."""
    ordered = sorted(data, key=lambda utterance: data.seconds(utterance.id))
    return [DataDir(part, allow_pipes=data.allow_pipes) for part in in_parts(ordered, batch_size)]


def by_test_side(trials: Sequence[Trial]) -> list[list[Trial]]:
    """An utterance's trials stay together, since they share its embedding and its chance."""
    groups = defaultdict(list)
    for trial in trials:
        groups[trial.test].append(trial)
    return [joined(part) for part in in_parts(list(groups.values()))]


def in_order(trials: Sequence[Trial], found: Iterable[Sequence[Any]]) -> np.ndarray:
    """The values that the parts of ``by_test_side(trials)`` gave, in the order of ``trials``."""
    values = dict(zip(joined(by_test_side(trials)), joined(found), strict=True))
    return np.array([values[trial] for trial in trials])


def joined(parts: Iterable[Iterable[Any]]) -> list[Any]:
    return list(chain.from_iterable(parts))
