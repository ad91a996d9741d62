"""A soft floor under the logarithms of anyone's front end, at the level of an attack.

``log(E)`` is steepest where speech is quietest, so a faint change moves it furthest there.
``log(E + F)`` is flat below ``F``. Unlike a clamp, the sum hides no gradient from an attacker.
``F`` is measured with tones, so no window, filter or scale of the front end has to be known.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from asvadv.features import LFCC, KaldiFbank, LogMel, LogPowerSpectrum
from asvadv.features.excitation import Excitation

_LOGARITHMS = {
    getattr(owner, name) for owner in (torch, Tensor) for name in ("log", "log10", "log2", "log1p")
}
_RATE, _SWEEPS = 16000, 20  # of one second each; slow enough to count as steady tones
_PROBE_HZ, _PROBE_AMPLITUDE = 1030.0, 0.1
# A tone's strongest band holds at least so many times the mean of the bands.
_MIN_PEAK = 2.0


class LogFloor(nn.Module):
    """For each kind of spectrum whose logarithm ``model`` takes, a floor for each band.

    ``axes`` holds each kind's number of axes, and the axis of its bands.
    """

    def __init__(self, model: nn.Module, eps: float) -> None:
        super().__init__()
        self.axes: list[tuple[int, int]] = []
        self._front_end: str | None = None
        if not eps:
            return
        with torch.no_grad(), _evaluating(model):
            for (ndim, axis, _), floor in _measure(model, eps).items():
                self.register_buffer(f"bands{len(self.axes)}", floor)
                self.axes.append((ndim, axis))
            self._front_end = _own_front_end(model) if self.axes else None

    @contextmanager
    def laid(self, model: nn.Module) -> Iterator[None]:
        """Within it, those logarithms of the model have their floors."""
        with ExitStack() as stack:
            mode = _BeforeLogarithms(self._raised)
            if self._front_end is not None:  # the other layers then run at their full speed
                front_end, inside = model.get_submodule(self._front_end), ExitStack()
                enter, leave = partial(inside.enter_context, mode), inside.close
                stack.enter_context(front_end.register_forward_pre_hook(_hook(enter)))
                stack.enter_context(front_end.register_forward_hook(_hook(leave), always_call=True))
            elif self.axes:
                stack.enter_context(mode)
            yield

    def _raised(self, energies: Tensor) -> Tensor:
        for (ndim, axis), floor in zip(self.axes, self.buffers(), strict=True):
            if energies.ndim == ndim and energies.shape[axis] == len(floor):
                return energies + floor.view(-1, *[1] * (ndim - axis - 1))
        return energies


class _BeforeLogarithms(TorchFunctionMode):
    def __init__(self, change: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._change = change

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func in _LOGARITHMS and args:
            args = (self._change(args[0]), *args[1:])
        return func(*args, **(kwargs or {}))


def _hook(action: Callable[[], object]) -> Callable[..., None]:
    def hook(*_: Any) -> None:
        action()

    return hook


def _own_front_end(model: nn.Module) -> str | None:
    """The name of the model's front end, if it has just one, and that is ours."""
    kinds = Excitation, LFCC, KaldiFbank, LogMel, LogPowerSpectrum
    names = [name for name, module in model.named_modules() if isinstance(module, kinds)]
    return names[0] if len(names) == 1 else None


def _measure(model: nn.Module, eps: float) -> dict[tuple[int, int, int], Tensor]:
    """By number of axes, axis of the bands, and number of bands."""
    quiet, loud = (
        _logarithm_inputs(model, _sweep(_PROBE_HZ, 0, _PROBE_AMPLITUDE * gain)) for gain in (1, 2)
    )
    axes = [_band_axis(*pair) for pair in zip(quiet, loud, strict=False)]
    floors: dict[tuple[int, int, int], Tensor] = {}
    width = _RATE / 2 / _SWEEPS
    for number in range(_SWEEPS if any(axis is not None for axis in axes) else 0):
        heard = _logarithm_inputs(model, _sweep(number * width, width, eps))
        for energies, axis in zip(heard, axes, strict=False):
            if axis is not None:
                kind, peaks = (energies.ndim, axis, energies.shape[axis]), _along(energies, axis)
                floors[kind] = floors.get(kind, peaks).maximum(peaks)
    return floors


def _band_axis(quiet: Tensor, loud: Tensor) -> int | None:
    """None for what is no spectrum: a magnitude doubles with the tone, and a power quadruples."""
    if quiet.ndim < 2 or quiet.shape != loud.shape or not quiet.is_floating_point():
        return None
    growth = float(loud.max() / quiet.max())
    if not any(math.isclose(growth, wanted, rel_tol=0.05) for wanted in (2, 4)):
        return None
    profiles = [_along(quiet, axis) for axis in range(quiet.ndim)]
    peaks = [float(profile.max() / profile.mean()) for profile in profiles]
    if max(peaks) >= _MIN_PEAK:
        return peaks.index(max(peaks))
    return quiet.ndim - 1 if quiet.shape[-1] == 1 else None  # a frame's whole energy


def _along(energies: Tensor, axis: int) -> Tensor:
    return energies.movedim(axis, 0).flatten(1).amax(1).float()


def _sweep(low_hz: float, width_hz: float, amplitude: float) -> Tensor:
    """It fades in and out beyond its range, or its edges would click in every band."""
    seconds = torch.arange(-0.1, 1.1, 1 / _RATE, dtype=torch.float64)
    fade = torch.sin(torch.pi / 2 * (10 * seconds.minimum(1 - seconds) + 1).clamp(0, 1)).square()
    cycles = low_hz * seconds + width_hz * seconds.square() / 2
    return (amplitude * fade * torch.sin(2 * torch.pi * cycles)).float()[None]


def _logarithm_inputs(model: nn.Module, wavs: Tensor) -> list[Tensor]:
    found = []

    def keep(energies: Tensor) -> Tensor:
        found.append(energies.clone())
        return energies

    held = next(model.parameters(), next(model.buffers(), wavs))
    with _BeforeLogarithms(keep):
        model(wavs.to(held.device))
    return found


@contextmanager
def _evaluating(model: nn.Module) -> Iterator[None]:
    training = [module for module in model.modules() if getattr(module, "training", False)]
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True
