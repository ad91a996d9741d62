"""A short trial of the ways to take a gradient step, and of the batch that fits a GPU."""

import math
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from asvadv.attacks import FGSM
from asvadv.devices import half_precisions, peak_share_of_memory
from asvadv.evaluation import evasion
from asvadv.evaluation.batching import Batching, shapes_of
from asvadv.evaluation.evasion import EvasionLoss
from asvadv.evaluation.suite.traits import FULL_PRECISION, Tuning
from asvadv.evaluation.system import COMPILING_ATTACKS, System
from asvadv.threats import Batch, ThreatModel

AUTO = "auto"
# The steps of a typical example. Most fall in a few, and a survivor takes hundreds.
_TYPICAL_STEPS = 50
# In seconds: an audit must take so long for the trial, and for compiling, to pay for itself.
_WORTH_A_TRIAL, _WORTH_COMPILING = 60, 4 * 3600
# Another way must take at most this share of the time, and its gradient have this cosine.
_MAX_TIME_SHARE, _MIN_COSINE = 0.8, 0.7
_REPEATS, _REPEAT_BELOW_SECONDS = 3, 0.1
# A batch may fill this share of a GPU's free memory, with at most 35 minutes of audio.
_MEMORY_SHARE, _MOST_VALUES = 0.5, 2**25


class Timed(NamedTuple):
    """The seconds of one step for one example, and the direction of the gradient."""

    seconds: float
    direction: Tensor


def values_that_fit(system: System, longest: Batch, default: int) -> int:
    """In one batch: a power of two, so that a little more or less free memory changes nothing."""
    wavs = longest.inputs["audio"]
    step = partial(evasion.gradient_fault, system, longest, ThreatModel())
    with suppress(RuntimeError):  # the checks of the gradient will say what is wrong
        if share := peak_share_of_memory(wavs.device, step):
            return min(_MOST_VALUES, 2 ** int(math.log2(1 + wavs.numel() * _MEMORY_SHARE / share)))
    return default


def tune(
    system: System,
    singles: Sequence[Batch],
    batching: Batching,
    runs: int,
    precision: str,
    limit: float = math.inf,
) -> tuple[Tuning, float | None]:
    """The quickest way that keeps the gradient, and its seconds for one step of one example.

    ``runs`` counts the examples at all budgets, and ``limit`` the seconds that the audit may take.
    """
    first_group, *groups = batching.in_groups(singles, shapes_of, list)
    groups += [first_group[n:] for n in range(1, len(first_group))]
    batches = [Batch.join(group) for group in (first_group, *groups[:COMPILING_ATTACKS])]
    best = Tuning(FULL_PRECISION if precision == AUTO else precision)
    if (first := _timed(system, batches, best)) is None:
        return best, None
    seconds, halves = first.seconds, half_precisions(singles[0].inputs["audio"].device)
    others = [{"precision": each} for each in halves if precision == AUTO]
    changes = [(_WORTH_A_TRIAL, each) for each in (*others, {"quick_kernels": False})]
    for worth, change in *changes, (_WORTH_COMPILING, {"compiled": True}):
        if min(runs * _TYPICAL_STEPS * seconds, limit) < worth:
            continue
        found = _timed(system, batches, other := best._replace(**change))  # type: ignore[arg-type]
        if found and found.seconds <= _MAX_TIME_SHARE * seconds:
            cosine = torch.cosine_similarity(found.direction, first.direction).mean()
            best, seconds = (other, found.seconds) if cosine >= _MIN_COSINE else (best, seconds)
    return best, seconds


def _timed(system: System, batches: Sequence[Batch], tuning: Tuning) -> Timed | None:
    """None if the system cannot be attacked in that way. The first step only warms up.

    The other batches are for compiling: it must then be quicker on a shape that it has not seen.
    """
    kernels = tuning.quick_kernels and not tuning.compiled
    options = {"precision": tuning.precision, "quick_kernels": kernels}
    attack = FGSM({"audio": 1.0}, norm="l2", objective=EvasionLoss(system), **options)

    def step(batch: Batch = batches[0]) -> Timed:
        torch.manual_seed(0)
        started = time.perf_counter()
        sent = attack(system, batch.inputs, batch.labels, batch.lengths)["audio"]
        direction = (sent - batch.inputs["audio"]).cpu()  # which waits for the device
        return Timed((time.perf_counter() - started) / len(direction), direction)

    def steps() -> Timed:
        _, *found = step(), step()
        repeats = _REPEATS - 1 if found[0].seconds < _REPEAT_BELOW_SECONDS else 0
        return min([*found, *(step() for _ in range(repeats))], key=lambda each: each.seconds)

    with warnings.catch_warnings(), suppress(Exception):  # a model may refuse in any way
        warnings.simplefilter("ignore")
        for batch in batches[1:] if tuning.compiled else ():
            system.compiled_for(partial(step, batch))
        return system.compiled_for(steps) if tuning.compiled else steps()
    return None
