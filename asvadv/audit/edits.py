"""Plain edits of the clean audio, which take no knowledge of the model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from asvadv.corpora.sampling import seed_for
from asvadv.devices import sent_to
from asvadv.errors import AsvadvError
from asvadv.evaluation.batching import Batching
from asvadv.evaluation.judging import judge, verdict
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.system import System
from asvadv.threats import Batch

_GAIN_DB, _NOISE_SNR_DB, _SILENCE_DB = 12, 40, 40
_FRAME, _HOP = 400, 160
# An edit breaks a model if it costs this share of the examples, or of one class of two.
_MIN_SHARE_LOST, _MIN_LOST = 0.1, 2


class Edit(NamedTuple):
    """``apply`` takes ``(1, samples)`` and a seed."""

    heading: str
    apply: Callable[[Tensor, int], Tensor]


def _gain(decibels: float) -> Callable[[Tensor, int], Tensor]:
    """Nothing is clipped, so that the level alone changes."""
    return lambda wavs, _: wavs * 10 ** (decibels / 20)


def _noisy(wavs: Tensor, seed: int) -> Tensor:
    noise = torch.randn(wavs.shape, generator=torch.Generator().manual_seed(seed))
    noise = sent_to(noise.to(wavs.dtype), wavs.device)
    return wavs + noise * (wavs.norm() / noise.norm() * 10 ** (-_NOISE_SNR_DB / 20))


def _trimmed(wavs: Tensor, _: int) -> Tensor:
    """From the first frame to the last that is not far below the loudest."""
    power = F.pad(wavs[0], (0, _FRAME)).unfold(0, _FRAME, _HOP).square().sum(1).cpu()
    loud = (power >= power.max() * 10 ** (-_SILENCE_DB / 10)).nonzero()
    return wavs[:, int(loud[0]) * _HOP : int(loud[-1]) * _HOP + _FRAME]


QUIETER, LOUDER, TRIMMED = f"gain-{_GAIN_DB}db", f"gain+{_GAIN_DB}db", "trim_silence"
EDITS = {
    QUIETER: Edit(f"{_GAIN_DB} dB quieter", _gain(-_GAIN_DB)),
    LOUDER: Edit(f"{_GAIN_DB} dB louder", _gain(_GAIN_DB)),
    f"noise{_NOISE_SNR_DB}db": Edit(f"with white noise at {_NOISE_SNR_DB} dB SNR", _noisy),
    TRIMMED: Edit("with its silence trimmed", _trimmed),
}


def edited_outcomes(
    system: System, singles: Sequence[Batch], batching: Batching
) -> dict[str, list[Outcome] | str]:
    """Each edit's outcomes; or a sentence, if the model cannot take it."""
    found: dict[str, list[Outcome] | str] = {}
    for name, edit in EDITS.items():
        edited = []
        for single in singles:
            seed = seed_for(single.seed or 0, f"{name} {single.examples[0].utterance}")
            edited.append(single.with_inputs({"audio": edit.apply(single.inputs["audio"], seed)}))
        try:
            found[name] = batching.verdicts(system, edited)
        except AsvadvError:
            found[name] = _one_by_one(system, edited, edit)
    return found


def _one_by_one(system: System, edited: Sequence[Batch], edit: Edit) -> list[Outcome] | str:
    found = []
    for single in edited:
        try:
            found += judge(system, single, verdict(system, single))
        except AsvadvError:  # as one does that takes a single length
            return f"The model fails on '{single.examples[0].key}' {edit.heading}."
    return found


def breakage(outcomes: Sequence[Outcome], classes: Sequence[str] | None) -> str | None:
    """A warning, if one edit's outcomes are far worse than the clean ones.

    Name the two ``classes`` of a binary task: the rarer may fail without moving the accuracy much.
    """
    groups = {"": outcomes}
    for label, name in enumerate(classes or ()):
        groups[f" on the class '{name}'"] = [each for each in outcomes if each.label == label]
    for where, own in groups.items():
        before, after = sum(o.clean_correct for o in own), sum(o.correct for o in own)
        if before - after >= max(_MIN_LOST, _MIN_SHARE_LOST * len(own)):
            return (
                f"A plain edit breaks the model, with no attack: for audio "
                f"{EDITS[own[0].setting.attack].heading}, accuracy{where} falls from "
                f"{100 * before / len(own):.0f} % to {100 * after / len(own):.0f} %."
            )
    return None
