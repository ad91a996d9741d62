"""Restoring the gradients that a model cuts off, without changing any of its values."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_ROUNDING = {"round", "floor", "ceil", "trunc", "fix"}
_FLOOR_DIVISION = {"floor_divide", "__floordiv__"}
_CASTS = {"to", "_to_copy", "type", "type_as", "byte", "char", "short", "int", "long"}
_COPIES = {"tensor", "asarray", "quantize_per_tensor"}
_CASTS |= {"as_tensor", *_COPIES}
_LEAVING_TORCH = {"numpy", "__array__", "__float__", "__int__"}
_IN_PLACE = {"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__idiv__"}
wants_own_gradient = ContextVar("wants_own_gradient", default=False)


@contextmanager
def own_gradient() -> Iterator[None]:
    """Within it nothing is restored, not even in TorchScript, whose graph is otherwise edited."""
    token = wants_own_gradient.set(True)
    try:
        yield
    finally:
        wants_own_gradient.reset(token)


@contextmanager
def restored_gradients(found: set[str], copying: bool = False) -> Iterator[None]:
    """Within it, the gradient passes ``no_grad``, ``inference_mode``, ``detach``, rounding and
    integer casts as if each were the identity. ``found`` gains the names of those that it met.

    ``copying`` costs memory, and allows the in-place operations that code written for ``no_grad``
    may make on what the backward pass needs.

    Example
    -------
    >>> wavs, found = torch.tensor([0.26], requires_grad=True), set()
    >>> with restored_gradients(found), torch.no_grad():
    ...     steps = (10 * wavs).round()
    >>> steps.tolist(), torch.autograd.grad(steps, wavs)[0].tolist(), sorted(found)
    ([3.0], [10.0], ['no_grad', 'rounding'])
    """
    if not torch.is_grad_enabled():
        yield
        return
    mode = _Restoring(found)
    with ExitStack() as stack:
        # Inference mode makes no call that a torch function mode could see.
        enter, leave = lambda _: mode.blocks.append("inference_mode"), lambda *_: mode.leave_block()
        stack.enter_context(patch.multiple(torch.inference_mode, __enter__=enter, __exit__=leave))
        if "torch._dynamo" in sys.modules:  # slow to import, and nothing is compiled without it
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        if copying:
            stack.enter_context(torch.autograd.graph.saved_tensors_hooks(_copy, lambda kept: kept))
        with mode:
            yield


class _Restoring(TorchFunctionMode):
    """Integers and arrays can have no gradient, so each has a shadow in floats that has one."""

    def __init__(self, found: set[str]) -> None:
        super().__init__()
        self.found, self.blocks = found, list[str]()
        self._shadows: dict[int, tuple[Any, Tensor]] = {}

    def leave_block(self) -> None:
        del self.blocks[-1:]

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        name, kwargs = _name_of(func), kwargs or {}
        # Only autograd itself can have turned it off: this is inside a function with own backward.
        if not torch.is_grad_enabled():
            return func(*args, **kwargs)
        if name == "_set_grad_enabled":
            return self.leave_block() if args[0] else self.blocks.append("no_grad")
        given = list(_flat((args, kwargs)))
        has_shadow = any(id(each) in self._shadows for each in given)
        if not has_shadow and not any(map(_follows_input, given)):
            # A model may rely on its no_grad to change its weights in place.
            with torch.no_grad() if self.blocks else nullcontext():
                return func(*args, **kwargs)
        self.found.update(self.blocks)
        args, kwargs = _mapped(_outside_inference, (args, kwargs))
        return (self._shadowed if has_shadow else self._call)(func, name, args, kwargs)

    def _call(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        if not args or not _follows_input(first := args[0]):
            return func(*args, **kwargs)
        if name in ("detach", "detach_", "data", "requires_grad_"):
            self.found.add("detach")
            return first
        if name in _LEAVING_TORCH or name in _CASTS:
            return self._converted(func, name, args, kwargs)
        if name.removesuffix("_") in _ROUNDING:
            self.found.add("rounding")
            rounded = _with_gradient(func(first.detach().clone(), *args[1:], **kwargs), first)
            return first.copy_(rounded) if name.endswith("_") else rounded
        if name in _FLOOR_DIVISION or (name in ("div", "divide") and kwargs.get("rounding_mode")):
            self.found.add("rounding")
            return _with_gradient(func(*args, **kwargs), first / args[1])
        return func(*args, **kwargs)

    def _converted(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        first, detaches = args[0], name in _LEAVING_TORCH or name in _COPIES
        made = func(first.detach() if detaches else first, *args[1:], **kwargs)
        if isinstance(made, np.ndarray) or _is_integer(made) or name == "quantize_per_tensor":
            return self._keep(made, first)
        if detaches and isinstance(made, Tensor) and made.is_floating_point():
            self.found.add("detach")
            return _with_gradient(made, first)
        return made

    def _shadowed(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        def shadow(value: Any) -> Any:
            return self._shadows.get(id(value), (None, value))[1]

        soft_args, soft_kwargs = _mapped(shadow, (args, kwargs))
        is_in_place = name in _IN_PLACE or (name.endswith("_") and not name.endswith("__"))
        if is_in_place and id(args[0]) not in self._shadows:  # it must not happen twice
            return func(*args, **kwargs)
        made = func(*args, **kwargs)
        if not isinstance(made, Tensor) or made.dtype == torch.bool:
            return made
        try:
            is_cast = name in _CASTS or name == "dequantize"
            soft = soft_args[0] if is_cast else self._call(func, name, soft_args, soft_kwargs)
        except (RuntimeError, TypeError, IndexError):  # it takes integers alone, as an index does
            return made
        if not _follows_input(soft) or soft.shape != made.shape:
            return made
        if not made.is_floating_point():
            return self._keep(made, soft)
        origins = (self._shadows[id(v)][0] for v in _flat((args, kwargs)) if id(v) in self._shadows)
        self.found.update("integer casts" if isinstance(v, Tensor) else "NumPy" for v in origins)
        return _with_gradient(made, soft)

    def _keep(self, made: Any, soft: Tensor) -> Any:
        is_exact = _is_integer(made)
        self._shadows[id(made)] = made, _with_gradient(made.to(soft), soft) if is_exact else soft
        return made


def _name_of(func: Any) -> str:
    """A property, such as ``data``, comes as its getter; an operator as ``name.overload``."""
    name = getattr(func, "__name__", "")
    return (getattr(func.__self__, "__name__", "") if name == "__get__" else name).split(".")[0]


def _follows_input(value: Any) -> bool:
    is_weight = isinstance(value, torch.nn.Parameter)
    return isinstance(value, Tensor) and value.requires_grad and not is_weight


def _is_integer(value: Any) -> bool:
    if not isinstance(value, Tensor) or value.is_quantized or value.dtype == torch.bool:
        return False
    return not (value.is_floating_point() or value.is_complex())


def _with_gradient(values: Tensor, soft: Tensor) -> Tensor:
    return values.detach() + (soft - soft.detach()).to(values)


def _outside_inference(value: Any) -> Any:
    """What a model cached in inference mode cannot be saved for the backward pass."""
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


def _copy(saved: Tensor) -> Tensor:
    return saved.detach().clone()


def _flat(values: Any) -> Iterator[Any]:
    if type(values) in (list, tuple, dict):
        for each in values.values() if isinstance(values, dict) else values:
            yield from _flat(each)
    else:
        yield values


def _mapped(change: Callable[[Any], Any], values: Any) -> Any:
    if type(values) is dict:
        return {key: _mapped(change, each) for key, each in values.items()}
    if type(values) in (list, tuple):
        return type(values)(_mapped(change, each) for each in values)
    return change(values)
