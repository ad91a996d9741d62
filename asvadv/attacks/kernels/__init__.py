"""Quicker ways to compute a model's layers and their gradient for the input, in anyone's model.

The calls are exchanged as they are made, so the model itself is never changed. Each exchange gives
the same values but for rounding. It depends on shapes alone, so an attack repeats exactly.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from asvadv.attacks.kernels import convolutions, pointwise, spectra


class QuickKernels(TorchFunctionMode):
    """Within it, large convolutions take the channels last, and so do the layers after them.

    It acts where a gradient is wanted for the input and none for the weights; with ``forward``,
    also where none is wanted. ``exchanges`` counts the calls that it has changed.
    """

    def __init__(self, forward: bool = False) -> None:
        super().__init__()
        self.exchanges, self._forward = 0, forward

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        quicker = (_AFTER_AN_EXCHANGE if self.exchanges else _QUICKER).get(func)
        if (
            quicker
            and args
            and (self._forward or (args[0].requires_grad and torch.is_grad_enabled()))
        ):
            self.exchanges += 1  # first, since it may fail
            if (made := quicker(*args, **kwargs)) is not None:
                return made
            self.exchanges -= 1
        return func(*args, **kwargs)


def is_compiled(model: object) -> bool:
    """``torch.compile`` chooses its own layouts, and would start again for the quick kernels."""
    parts = model.modules() if isinstance(model, nn.Module) else [model]
    marks = "_orig_mod", "_torchdynamo_orig_callable"
    return any(hasattr(part, mark) for part in parts for mark in marks)


def _view(hidden: Tensor, *shape: Any, **options: Any) -> Tensor | None:
    """Code that flattens by ``view`` counts on the usual layout."""
    with suppress(RuntimeError):
        return hidden.view(*shape, **options)
    return hidden.contiguous().view(*shape, **options)


_QUICKER: dict[Any, Callable[..., Any]] = {
    F.conv1d: convolutions.conv1d,
    F.conv2d: convolutions.conv2d,
    F.elu: pointwise.elu,
    F.selu: pointwise.selu,
    torch.stft: spectra.stft,
    torch.abs: spectra.magnitude,
    Tensor.abs: spectra.magnitude,
}
_AFTER_AN_EXCHANGE = _QUICKER | {F.batch_norm: pointwise.batch_norm, Tensor.view: _view}
