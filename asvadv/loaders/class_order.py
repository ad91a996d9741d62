"""Bringing a countermeasure's outputs into our order: spoof, then bona fide."""

import re
from collections.abc import Sequence

import torch
from torch import Tensor

from asvadv.data.labels import BONAFIDE, CM_CLASSES, SPOOF, label_of
from asvadv.errors import AsvadvError, some_of


def bonafide_among(classes: Sequence[str]) -> int | None:
    """Which logit is bona fide, by names such as "real" or "fake_audio"; None if they do not say.

    A lone score counts as the second of two logits.
    """
    for meanings in [label_of(name) for name in classes], [_in_words(name) for name in classes]:
        if len(classes) == 1 and meanings[0] in CM_CLASSES:
            return int(meanings[0] == BONAFIDE)
        if meanings.count(BONAFIDE) == 1:
            return meanings.index(BONAFIDE)
        if len(classes) == 2 and meanings.count(SPOOF) == 1:
            return 1 - meanings.index(SPOOF)
    return None


def _in_words(name: str) -> str | None:
    words = re.findall("[a-z]+", name.lower())
    found = {label_of(word) for word in words} & set(CM_CLASSES)
    return found.pop() if len(found) == 1 and not {"no", "non", "not"} & set(words) else None


def settle_order(classes: Sequence[str], notes: list[str]) -> int | None:
    """The bona fide class of a countermeasure whose classes have names; None leaves it as it is."""
    number = bonafide_among(classes)
    if number is None and len(classes) > 2:
        raise AsvadvError(
            f"the model's classes are {some_of(classes, 8)}: if it is a countermeasure, say which "
            "is bona fide with --bonafide-class N, counting from 0"
        )
    if number is None:
        named = f" (its classes are {some_of(classes)})" if classes else ""
        notes.append(
            f"The model does not say which class is bona fide{named}, so the second logit, or a "
            "high score, was taken for it. If the clean EER is above 50 %, give --bonafide-class 0."
        )
    elif len(classes) > 2:
        notes.append(f"The class '{classes[number]}' is bona fide, and all others count as spoof.")
    return number


def bonafide_second(outputs: Tensor, number: int) -> Tensor:
    """Two logits, or one score that is high for bona fide. Several kinds of spoof become one."""
    count = outputs.shape[-1] if outputs.ndim > 1 else 1
    if number >= max(2, count):
        raise AsvadvError(f"--bonafide-class {number}: the model has {count} outputs, from 0")
    if count == 1:
        return outputs if number else -outputs
    spoof = torch.cat([outputs[..., :number], outputs[..., number + 1 :]], -1)
    if count > 2:
        are_probabilities = (outputs >= 0).all() and ((outputs.sum(-1) - 1).abs() < 1e-3).all()
        spoof = spoof.sum(-1, keepdim=True) if are_probabilities else spoof.logsumexp(-1, True)
    return torch.cat([spoof, outputs[..., number, None]], -1)
