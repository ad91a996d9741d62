"""Whether a model hides its gradient in a way that the attacks can undo."""

from collections.abc import Iterable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from asvadv.attacks import Goal
from asvadv.attacks.hidden_gradients import own_gradient, restored_gradients
from asvadv.errors import AsvadvError, all_of
from asvadv.evaluation.evasion import EvasionLoss
from asvadv.evaluation.system import System
from asvadv.threats import Batch
from asvadv.user_code import blamed_on, input_gradients


class Restored(NamedTuple):
    """What the gradient is taken ``through``, and whether the model has one without that."""

    through: tuple[str, ...] = ()
    has_own: bool = False

    def sentence(self) -> str:
        return (
            f"The model hides its gradient behind {all_of(self.through)}. "
            "The attacks restored it, and every result was judged on the untouched model."
        )


def restore(system: System, singles: Iterable[Batch]) -> Restored:
    """Have the system restore its gradient from now on, if that gives another, usable one.

    The first example that has any gradient decides, since silence or saturation has none.
    """
    for single in singles:
        found, restored = set[str](), None
        for copying in False, True:
            restoring = partial(restored_gradients, found, copying)
            with suppress(AsvadvError):  # the model is then attacked as it is, errors and all
                restored = _gradient(system, single, restoring)
                break
        own = _gradient(system, single, own_gradient)
        if own is not None and (restored is None or (own - restored).norm() <= 1e-4 * own.norm()):
            break
        if restored is not None:
            # With nothing found, it is a script that restores its gradient by itself.
            system.while_attacked = restoring if found else nullcontext
            return Restored(tuple(sorted(found)), own is not None)
    return Restored()


def _gradient(system: System, single: Batch, within: Any) -> Tensor | None:
    """None unless it is of use."""

    def margin(wavs: Tensor) -> Tensor:
        return EvasionLoss(system)(system({**single.inputs, "audio": wavs}), Goal(single.labels))

    torch.manual_seed(single.seed or 0)
    with (
        system.attacked_within(within),
        blamed_on(f"the model fails on '{single.examples[0].key}'"),
    ):
        [gradient] = input_gradients(margin, [single.inputs["audio"]])
    if gradient is None or not (gradient := gradient.nan_to_num(0, 0, 0)).any():
        return None
    return gradient
