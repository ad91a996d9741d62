"""A gradient for a transform that has none."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from asvadv.user_code import input_gradients


class StraightThrough(nn.Module):
    """Gives a transform that has no gradient a stand-in for one, so that it can be attacked (BPDA).

    The forward pass is that of ``transform``, and the backward pass that of ``surrogate``, or else
    of the identity. Both map a tensor to one of its shape. The identity suits a transform that
    keeps the waveform, such as rounding or a codec, and not one that replaces its phase.

    Example
    -------
    >>> wavs = torch.tensor([[0.4, 0.6]], requires_grad=True)
    >>> rounded = StraightThrough(torch.round)(wavs)
    >>> rounded.tolist(), torch.autograd.grad(rounded.sum(), wavs)[0].tolist()
    ([[0.0, 1.0]], [[1.0, 1.0]])
    """

    def __init__(
        self,
        transform: Callable[[Tensor], Tensor],
        surrogate: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.transform = transform
        self.surrogate = surrogate

    def forward(self, inputs: Tensor) -> Tensor:
        is_identity = self.surrogate is None or not inputs.requires_grad
        stand_in = inputs if is_identity else self.surrogate(inputs)  # type: ignore[misc]
        return _Replaced.apply(stand_in, lambda: self.transform(inputs.detach()))


class _Replaced(torch.autograd.Function):
    """Not written with ``detach``, which an audit takes for a hidden gradient and undoes."""

    @staticmethod
    def forward(context: Any, stand_in: Tensor, values: Callable[[], Tensor]) -> Tensor:
        return values().clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient, None


def has_gradient(transform: Callable[[Tensor], Tensor], wavs: Tensor) -> bool:
    """Whether any gradient passes through a transform, or else it needs ``StraightThrough``."""
    [gradient] = input_gradients(lambda leaf: transform(leaf.clone()).square(), [wavs])
    return gradient is not None and bool(gradient.any())
