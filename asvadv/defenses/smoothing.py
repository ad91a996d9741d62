"""Spatial smoothing: the filters of ``scipy.ndimage``, with gradients."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from asvadv.errors import AsvadvError
from asvadv.padding import absolute_lengths

_Setting = TypeVar("_Setting", int, float)
# Up to here, whole-tensor minima and maxima find a median faster than torch's selection.
_MOST_VALUES_FOR_EXCHANGES = 49


class MedianFilter(nn.Module):
    """``scipy.ndimage.median_filter`` on each example of a ``(batch, time, ...)`` tensor.

    ``size`` is the window on every axis but the batch, or one for each; 1 leaves an axis
    alone. Edges are mirrored, SciPy's default, and with relative ``lengths`` so is each
    example's own end. The gradient goes to the value that was chosen.

    Example
    -------
    >>> MedianFilter(3)(torch.tensor([[1.0, 9.0, 2.0, 3.0]]))
    tensor([[1., 2., 3., 3.]])
    """

    def __init__(self, size: int | Sequence[int] = 3) -> None:
        super().__init__()
        self.size = _checked_size(size)

    def forward(self, inputs: Tensor, lengths: Tensor | None = None) -> Tensor:
        sizes = _for_each_axis(self.size, inputs, "size")
        padded = inputs
        for axis, size in enumerate(sizes, start=1):
            padded = _mirrored(padded, axis, size, lengths)
        windows: list[Any] = [
            (..., *(slice(at, at + n) for at, n in zip(corner, inputs.shape[1:], strict=True)))
            for corner in product(*map(range, sizes))
        ]
        with torch.no_grad():
            median = _median([padded[window] for window in windows])
        if not padded.requires_grad:
            return median
        places = torch.arange(padded[0].numel(), device=inputs.device).view(padded.shape[1:])
        chosen = places[windows[0]].expand_as(inputs)
        for window in windows[1:]:
            chosen = torch.where(padded[window] == median, places[window], chosen)
        return padded.flatten(1).gather(1, chosen.flatten(1)).view_as(inputs)


class MeanFilter(nn.Module):
    """A moving average over each example, as by ``scipy.ndimage.uniform_filter``.

    Shapes, ``size`` and ``lengths`` are as for :class:`MedianFilter`.

    Example
    -------
    >>> MeanFilter(3)(torch.tensor([[0.0, 3.0, 0.0, 0.0]]))
    tensor([[1., 1., 1., 0.]])
    """

    def __init__(self, size: int | Sequence[int] = 3) -> None:
        super().__init__()
        self.size = _checked_size(size)

    def forward(self, inputs: Tensor, lengths: Tensor | None = None) -> Tensor:
        sizes = _for_each_axis(self.size, inputs, "size")
        return _weighted_mean(inputs, [[1.0] * size for size in sizes], lengths)


class GaussianFilter(nn.Module):
    """Gaussian smoothing of each example, as by ``scipy.ndimage.gaussian_filter``.

    ``sigma`` is the standard deviation in samples, frames or bins: one for every axis but the
    batch, or one for each; 0 leaves an axis alone. The window reaches ``truncate`` deviations each
    way. Shapes and ``lengths`` are as for :class:`MedianFilter`.

    Example
    -------
    >>> GaussianFilter(0.5)(torch.tensor([[0.0, 1.0, 0.0]]))
    tensor([[0.1067, 0.7866, 0.1067]])
    """

    def __init__(self, sigma: float | Sequence[float] = 1.0, truncate: float = 4.0) -> None:
        super().__init__()
        for value in (*(sigma if isinstance(sigma, Sequence) else [sigma]), truncate):
            if not isinstance(value, int | float) or not 0 <= value < math.inf:
                raise AsvadvError(f"sigma and truncate must be finite and 0 or more, not {value!r}")
        self.sigma = sigma
        self.truncate = truncate

    def forward(self, inputs: Tensor, lengths: Tensor | None = None) -> Tensor:
        bells = [self._bell(sigma) for sigma in _for_each_axis(self.sigma, inputs, "sigma")]
        return _weighted_mean(inputs, bells, lengths)

    def _bell(self, sigma: float) -> list[float]:
        radius = int(self.truncate * sigma + 0.5)
        return [math.exp(-((n / sigma) ** 2) / 2) if n else 1.0 for n in range(-radius, radius + 1)]


def _checked_size(size: int | Sequence[int]) -> int | Sequence[int]:
    sizes = size if isinstance(size, Sequence) else [size]
    if not all(isinstance(value, int) and value >= 1 for value in sizes):
        raise AsvadvError(f"a filter's size must be whole numbers of 1 or more, not {size!r}")
    return size


def _for_each_axis(
    setting: _Setting | Sequence[_Setting], inputs: Tensor, name: str
) -> list[_Setting]:
    values = list(setting) if isinstance(setting, Sequence) else [setting] * (inputs.ndim - 1)
    if inputs.ndim < 2 or len(values) != inputs.ndim - 1:
        raise AsvadvError(
            f"expected (batch, time, ...) and a {name} for each axis but the batch; "
            f"got shape {tuple(inputs.shape)} and {name} {setting}"
        )
    return values


def _mirrored(values: Tensor, axis: int, window: int, lengths: Tensor | None) -> Tensor:
    """Extend an axis as ``b a | a b c | c b``, by as much as a window overhangs."""
    size = values.shape[axis]
    places = torch.arange(size + window - 1, device=values.device) - window // 2
    if axis > 1 or lengths is None:
        places = places % (2 * size)
        places = places.minimum(2 * size - 1 - places)
        start = window // 2
        before, after = (
            values.index_select(axis, edge) for edge in (places[:start], places[start + size :])
        )
        return torch.cat([before, values, after], axis)
    ends = absolute_lengths(lengths, values)[:, None]
    places = places % (2 * ends)
    rows = torch.arange(len(values), device=values.device)[:, None]
    return values[rows, places.minimum(2 * ends - 1 - places)]


def _weighted_mean(
    values: Tensor, weights_by_axis: Sequence[Sequence[float]], lengths: Tensor | None
) -> Tensor:
    for axis, weights in enumerate(weights_by_axis, start=1):
        size, total = values.shape[axis], sum(weights)
        padded = _mirrored(values, axis, len(weights), lengths)
        values = padded.narrow(axis, 0, size) * (weights[0] / total)
        for shift, weight in enumerate(weights[1:], start=1):
            values.add_(padded.narrow(axis, shift, size), alpha=weight / total)
    return values


def _median(values: list[Tensor]) -> Tensor:
    """Elementwise; of an even count, the upper middle one, as in SciPy."""
    middle = len(values) // 2
    if len(values) > _MOST_VALUES_FOR_EXCHANGES:
        return torch.stack(values, -1).kthvalue(middle + 1, -1).values
    while True:
        highest = values.pop()
        for place, value in enumerate(values):
            values[place], highest = value.minimum(highest), value.maximum(highest)
        if len(values) == middle:
            return highest
