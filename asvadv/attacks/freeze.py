"""Holding a model still while it is attacked."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

import torch
from torch import Tensor, nn

from asvadv.attacks.recurrent import recurrent_gradients
from asvadv.errors import AsvadvError


@contextmanager
def frozen(model: object) -> Iterator[None]:
    """Put a module in eval mode with constant parameters, then restore it exactly.

    Anything that is not a module is left to its owner. Either way, recurrent layers in eval mode
    have a backward pass on a GPU meanwhile.
    """
    with recurrent_gradients(), _held(model) if isinstance(model, nn.Module) else nullcontext():
        yield


@contextmanager
def _held(model: nn.Module) -> Iterator[None]:
    if any(nn.parameter.is_lazy(parameter) for parameter in model.parameters()):
        raise AsvadvError("the model has lazy parameters: run it once before attacking it")
    states = [_ModuleState(module) for module in model.modules()]
    trainable = [parameter for parameter in model.parameters() if parameter.requires_grad]
    try:
        with suppress(NotImplementedError):  # a torch.export program has its mode built in
            model.eval()
        for parameter in trainable:
            parameter.requires_grad_(False)
        yield
    finally:
        for parameter in trainable:
            parameter.requires_grad_(True)
        for state in states:
            state.restore()


class _ModuleState:
    """One module's own attributes and buffers.

    Plain attributes count too: SpeechBrain's normalisers keep their statistics there.
    """

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.training = getattr(module, "training", None)  # frozen TorchScript has none
        self.attributes = dict(vars(module))
        self.buffers = dict(module._buffers.items())
        self.values = [
            (value, value._version, value.detach().clone())
            for value in (*self.attributes.values(), *self.buffers.values())
            if isinstance(value, Tensor) and not value.is_inference()
        ]

    def restore(self) -> None:
        attributes = vars(self.module)
        for added in attributes.keys() - self.attributes.keys():
            del attributes[added]
        attributes.update(self.attributes)
        if self.training is not None:
            self.module.training = self.training
        for name, buffer in self.buffers.items():
            self.module._buffers[name] = buffer
        with torch.no_grad():
            for tensor, version, value in self.values:
                # A needless write would invalidate a graph that the caller still holds.
                if tensor._version != version or not _same(tensor, value):
                    tensor.copy_(value)


def _same(tensor: Tensor, value: Tensor) -> bool:
    """Compare by value, where that costs no GPU synchronisation."""
    return tensor.device.type != "cpu" or tensor.is_sparse or torch.equal(tensor, value)
