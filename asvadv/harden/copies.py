"""The copy of a model that is trained, so that the original is only ever read."""

import copy
from collections.abc import Callable

from torch import nn

from asvadv.errors import AsvadvError, cause_of
from asvadv.loaders.adapter import parts_of


def own_copy(original: nn.Module, load_again: Callable[[], nn.Module] | None) -> nn.Module:
    """Loading again suits more models, but a user's function may return the same one each time."""
    if load_again is not None:
        again = load_again()
        if not {*parts_of(again).parameters()} & {*parts_of(original).parameters()}:
            return again
    try:
        return copy.deepcopy(original)
    except Exception as error:  # a module may refuse in any way
        raise AsvadvError(
            f"the model cannot be copied ({cause_of(error)}): name a function that makes a new "
            "one each time, as in model.py:load"
        ) from error


def unfreeze(model: nn.Module) -> None:
    """What a model keeps fixed stays so, unless it was frozen whole for inference."""
    weights = [each for each in model.parameters() if each.is_floating_point()]
    if not weights:
        raise AsvadvError(
            "the model has no weights that can be trained: give its nn.Module, and not a function "
            "around it, a frozen TorchScript, or a graph that has no gradient"
        )
    if not any(each.requires_grad for each in weights):
        for each in weights:
            each.requires_grad_(True)
