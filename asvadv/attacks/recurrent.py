"""Gradients through recurrent layers in eval mode, for which cuDNN has no backward pass."""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any

import torch
from torch import nn

_RECURRENT_OPERATOR = re.compile(r"aten::(lstm|gru|rnn_tanh|rnn_relu)\(")
_lock = threading.Lock()
_users = 0
_originals: list[tuple[type, str, Callable[..., Any]]] = []


@contextmanager
def recurrent_gradients() -> Iterator[None]:
    """Meanwhile, every LSTM, GRU and RNN on a GPU can be differentiated, with the same outputs.

    A function may hide its layers, so their classes are wrapped. Turning cuDNN off for all would
    slow the convolutions, and global module hooks would make ``torch.compile`` start again.
    """
    global _users
    if not _gpu_is_in_use():
        yield
        return
    with _lock:
        if not _users:
            _wrap_classes()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            while _originals and not _users:
                setattr(*_originals.pop())


def _gpu_is_in_use() -> bool:
    """Asks in a way that does not start CUDA."""
    kind = torch.accelerator.current_accelerator()
    return kind is not None and getattr(torch.get_device_module(kind), "is_initialized", bool)()


def _wrap_classes() -> None:
    for owner, name, wrap in (
        *((layer, "forward", _in_training_mode) for layer in (nn.LSTM, nn.GRU, nn.RNN)),
        (torch.ScriptMethod, "__call__", _without_cudnn),
        (torch.jit.ScriptFunction, "__call__", _without_cudnn),
    ):
        original = vars(owner)[name]
        _originals.append((owner, name, original))
        setattr(owner, name, wrap(original))


def _in_training_mode(forward: Callable[..., Any]) -> Callable[..., Any]:
    """Without dropout, the two modes agree."""

    @wraps(forward)
    def wrapper(layer: nn.RNNBase, *args: Any, **kwargs: Any) -> Any:
        if layer.training or not torch.is_grad_enabled():
            return forward(layer, *args, **kwargs)
        dropout = layer.dropout
        layer.training, layer.dropout = True, 0.0
        try:
            return forward(layer, *args, **kwargs)
        finally:
            layer.training, layer.dropout = False, dropout

    return wrapper


def _without_cudnn(call: Callable[..., Any]) -> Callable[..., Any]:
    """TorchScript has its mode or its dropout built in. PyTorch's own kernels take either mode."""

    @cache
    def is_recurrent(code: Any) -> bool:
        return bool(_RECURRENT_OPERATOR.search(str(code.inlined_graph)))

    def wrapper(code: Any, /, *args: Any, **kwargs: Any) -> Any:
        if not (torch.backends.cudnn.enabled and torch.is_grad_enabled() and is_recurrent(code)):
            return call(code, *args, **kwargs)
        torch.backends.cudnn.enabled = False
        try:
            return call(code, *args, **kwargs)
        finally:
            torch.backends.cudnn.enabled = True

    return wrapper
