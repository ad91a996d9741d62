"""Bahdanau attention over a few frames around each step."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from asvadv.errors import AsvadvError
from asvadv.padding import absolute_lengths


class Window(NamedTuple):
    """The frames that a step may attend to, on axis -2; ``outside`` marks those that are none."""

    keys: Tensor
    values: Tensor
    outside: Tensor


class LocalAttention(nn.Module):
    """Additive attention: step ``t`` attends to the frames within ``window`` of ``t // stride``.

    Takes queries ``(batch, steps, query_dims)``, values ``(batch, frames, value_dims)`` and
    optional relative lengths of the values. Returns the contexts, ``(batch, steps, value_dims)``,
    and the weights, ``(batch, steps, 2 * window + 1)``, earliest frame first. A frame's score is
    ``v . tanh(W query + U value + b)``. Frames past an edge get no weight, and a step past the
    end is centred on the last frame. Time and memory are linear in the length.

    Where each query depends on the step before, use ``windows`` once and then ``attend``.

    Example
    -------
    >>> attention = LocalAttention(query_dims=8, value_dims=4)
    >>> contexts, weights = attention(torch.randn(1, 100, 8), torch.randn(1, 25, 4))
    >>> contexts.shape, (weights[0, 0] > 0).tolist()
    (torch.Size([1, 100, 4]), [False, False, True, True, True])
    """

    def __init__(
        self, query_dims: int, value_dims: int, hidden: int = 128, window: int = 2, stride: int = 4
    ) -> None:
        super().__init__()
        if window < 0 or stride < 1:
            raise AsvadvError("window must be 0 or more, and stride 1 or more")
        self.window = window
        self.stride = stride
        self.query = nn.Linear(query_dims, hidden, bias=False)
        self.key = nn.Linear(value_dims, hidden)
        self.score = nn.Linear(hidden, 1, bias=False)

    def forward(
        self, queries: Tensor, values: Tensor, lengths: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        return self.attend(queries, self._gather(values, queries.shape[1], lengths))

    def windows(self, values: Tensor, steps: int, lengths: Tensor | None = None) -> list[Window]:
        """Prepare, for each of so many ``steps``, the window of frames that ``attend`` takes."""
        # Indexing step by step would make the backward pass quadratic.
        parts = (part.unbind(1) for part in self._gather(values, steps, lengths))
        return [Window(*step) for step in zip(*parts, strict=True)]

    def attend(
        self, query: Tensor, window: Window, bias: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """One step's ``(batch, value_dims)`` context and weights, for ``(batch, query_dims)``.

        ``bias`` has the weights' shape, and is added to the frames' scores.
        """
        scores = self.score((window.keys + self.query(query)[..., None, :]).tanh())[..., 0]
        scores = scores if bias is None else scores + bias
        weights = scores.masked_fill(window.outside, -torch.inf).softmax(-1)
        return (weights[..., None] * window.values).sum(-2), weights

    def _gather(self, values: Tensor, steps: int, lengths: Tensor | None) -> Window:
        device = values.device
        last = torch.full((len(values), 1, 1), values.shape[1] - 1, device=device)
        if lengths is not None:
            last = absolute_lengths(lengths, values).clamp_min(1)[:, None, None] - 1
        centres = (torch.arange(steps, device=device)[:, None] // self.stride).minimum(last)
        wanted = centres + torch.arange(-self.window, self.window + 1, device=device)
        frames = wanted.clamp_min(0).minimum(last)
        rows = torch.arange(len(values), device=device)[:, None, None]
        return Window(self.key(values)[rows, frames], values[rows, frames], frames != wanted)
