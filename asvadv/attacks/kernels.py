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

# In multiplications: for a smaller convolution the exchange costs more than it saves.
_MIN_WORK = 2**21
_MIN_VALUES = 2**18
# So many columns of a single channel fill a CPU's vector.
_RUN = 16
_SELU_ALPHA, _SELU_SCALE = 1.6732632423543772, 1.0507009873554805
_Pair = tuple[int, int]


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
    names = ({*getattr(part, "__dict__", ()), *getattr(part, "_modules", ())} for part in parts)
    return any(own & {"_orig_mod", "_torchdynamo_orig_callable"} for own in names)


def _is_worth_it(inputs: Tensor, weight: Tensor, bias: Tensor | None, padding: Any) -> bool:
    trains = weight.requires_grad or (bias is not None and bias.requires_grad)
    is_plain = inputs.ndim == weight.ndim and not isinstance(padding, str) and not trains
    return is_plain and inputs.numel() * weight.numel() >= _MIN_WORK * inputs.shape[1]


def _pair(sizes: Any) -> _Pair:
    return (sizes, sizes) if isinstance(sizes, int) else (sizes[0], sizes[-1])


def _conv2d(
    picture: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Tensor | None:
    if not _is_worth_it(picture, weight, bias, padding):
        return None
    if picture.shape[1] == 1 and _pair(dilation) == (1, 1):
        return _one_channel(picture, weight, bias, _pair(stride), _pair(padding))
    if picture.stride(1) == 1:
        return None
    picture = picture.contiguous(memory_format=torch.channels_last)
    return F.conv2d(picture, weight, bias, stride, padding, dilation, groups)


def _conv1d(
    wavs: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Tensor | None:
    """Only filters on a waveform gain. Half precision would round a faint change to it away."""
    if not _is_worth_it(wavs, weight, bias, padding) or wavs.shape[1] * _pair(dilation)[0] > 1:
        return None
    sizes = (1, _pair(stride)[0]), (0, _pair(padding)[0])
    with torch.autocast(wavs.device.type, enabled=False):
        made = _one_channel(wavs[:, None].to(weight.dtype), weight[:, None], bias, *sizes)
    return made[:, :, 0].contiguous()


def _one_channel(
    picture: Tensor, weight: Tensor, bias: Tensor | None, stride: _Pair, padding: _Pair
) -> Tensor:
    """A CPU's vectors run along the channels, so a single channel has a very slow gradient.

    Here each run of columns becomes the channels of one column, in the input and in the output.
    """
    hop, taps = stride[1], weight.shape[3]
    width = (picture.shape[3] + 2 * padding[1] - taps) // hop + 1
    # A run that divides the width saves a copy of the output.
    sizes = range(max(1, _RUN // hop), 0, -1)
    run = next((size for size in sizes[: len(sizes) * 3 // 4] if width % size == 0), sizes[0])
    step = run * hop
    reach, runs = -(-(taps + step - hop) // step), -(-width // run)
    shifted = [F.pad(weight[:, 0], (n * hop, reach * step - taps - n * hop)) for n in range(run)]
    kernel = torch.cat(shifted).unflatten(2, (reach, step)).permute(0, 3, 1, 2)
    end = (runs + reach - 1) * step - picture.shape[3] - padding[1]
    columns = F.pad(picture[:, 0], (padding[1], end)).unflatten(2, (-1, step)).permute(0, 3, 1, 2)
    bias = None if bias is None else bias.repeat(run)
    made = F.conv2d(columns, kernel, bias, (stride[0], 1), (padding[0], 0)).permute(0, 2, 3, 1)
    made = made.reshape(*made.shape[:2], runs * run, len(weight))
    return (made if runs * run == width else made[:, :, :width].contiguous()).permute(0, 3, 1, 2)


def _batch_norm(
    hidden: Tensor,
    mean: Tensor | None,
    variance: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor | None:
    """In eval mode it is a gain and a shift, whose gradient needs nothing of the input."""
    if training or mean is None or variance is None or hidden.numel() < _MIN_VALUES:
        return None
    gain = torch.rsqrt(variance + eps) * (1 if weight is None else weight)
    shift = (0 if bias is None else bias) - mean * gain
    shape = (-1, *[1] * (hidden.ndim - 2))
    return torch.addcmul(
        shift.to(hidden.dtype).view(shape), hidden, gain.to(hidden.dtype).view(shape)
    )


def _elu(hidden: Tensor, alpha: float = 1.0, inplace: bool = False, scale: float = 1.0) -> Any:
    """A CPU takes several times as long for PyTorch's ``expm1`` as for ``exp``."""
    if not (hidden.is_cpu and hidden.dtype == torch.float32 and alpha > 0):
        return None
    return _Elu.apply(hidden, alpha, scale, inplace) if hidden.numel() >= _MIN_VALUES else None


def _selu(hidden: Tensor, inplace: bool = False) -> Any:
    return _elu(hidden, _SELU_ALPHA, inplace, _SELU_SCALE)


class _Elu(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, hidden: Tensor, alpha: float, scale: float, inplace: bool) -> Tensor:
        below = hidden.clamp_max(0).exp_().sub_(1)
        made = hidden.clamp_min_(0) if inplace else hidden.clamp_min(0)
        ctx.mark_dirty(*[hidden] * inplace)
        ctx.save_for_backward(made.add_(below, alpha=alpha).mul_(scale))
        ctx.settings = alpha, scale, 1, True
        return made

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        found = torch.ops.aten.elu_backward(gradient, *ctx.settings, *ctx.saved_tensors)
        return found, None, None, None


def _view(hidden: Tensor, *shape: Any, **options: Any) -> Tensor | None:
    """Code that flattens by ``view`` counts on the usual layout."""
    with suppress(RuntimeError):
        return hidden.view(*shape, **options)
    return hidden.contiguous().view(*shape, **options)


_QUICKER: dict[Any, Callable[..., Any]] = {
    F.conv1d: _conv1d,
    F.conv2d: _conv2d,
    F.elu: _elu,
    F.selu: _selu,
}
_AFTER_AN_EXCHANGE = _QUICKER | {F.batch_norm: _batch_norm, Tensor.view: _view}
