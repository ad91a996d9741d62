"""An optimiser that needs few steps, for training in which every step is an attack."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_QUINTIC = (3.4445, -4.775, 2.0315)
_ADAM_BETAS = (0.9, 0.999)


class Muon(torch.optim.Optimizer):
    """Muon (Jordan and others, 2024) for convolution kernels, and Adam for all else.

    A kernel's momentum is orthogonalised, then scaled to the size of an Adam step, so one
    learning rate serves both. ``torch.optim.Muon`` takes no kernels.

    Arguments
    ---------
    params : iterable of parameters
    lr : float
    momentum : float
        Nesterov momentum of the kernels.
    weight_decay : float
        Decoupled, as in AdamW, and for the kernels alone.

    Example
    -------
    >>> conv = torch.nn.Conv1d(4, 8, 3)
    >>> optimizer = Muon(conv.parameters(), lr=0.01)
    >>> loss = conv(torch.ones(1, 4, 10)).square().mean()
    >>> loss.backward()
    >>> optimizer.step()
    >>> bool(conv(torch.ones(1, 4, 10)).square().mean() != loss)
    True
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 0.005,
        momentum: float = 0.9,
        weight_decay: float = 0.0,
    ) -> None:
        super().__init__(params, {"lr": lr, "momentum": momentum, "weight_decay": weight_decay})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weights in group["params"]:
                    if weights.grad is None:
                        continue
                    state = self.state[weights]
                    if weights.ndim > 2 and len(weights) > 1:
                        weights.mul_(1 - group["lr"] * group["weight_decay"])
                        update = _orthogonal_update(weights.grad, state, group["momentum"])
                    else:
                        update = _adam_update(weights.grad, state)
                    weights.sub_(update, alpha=group["lr"])
        return loss


def _orthogonal_update(gradient: Tensor, state: dict[str, Any], momentum: float) -> Tensor:
    state["velocity"] = gradient + momentum * state.get("velocity", 0)
    matrix = (gradient + momentum * state["velocity"]).flatten(1)
    matrix = matrix / (matrix.norm() + 1e-7)
    linear, cubic, quintic = _QUINTIC
    for _ in range(5):  # Newton-Schulz: every singular value moves towards 1
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return 0.2 * math.sqrt(max(matrix.shape)) * matrix.reshape(gradient.shape)


def _adam_update(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    first, second = _ADAM_BETAS
    state["count"] = count = state.get("count", 0) + 1
    state["mean"] = first * state.get("mean", 0) + (1 - first) * gradient
    state["square"] = second * state.get("square", 0) + (1 - second) * gradient.square()
    scale = (state["square"] / (1 - second**count)).sqrt() + 1e-8
    return state["mean"] / (1 - first**count) / scale
