"""What the evaluation asks of an attack."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

from torch import Tensor


@runtime_checkable
class Attack(Protocol):
    """The interface of an attack: any object that has it can join an audit, or a recipe.

    It is called with ``(model, inputs, labels, lengths=None)``, and returns the adversarial inputs
    in the form of ``inputs``. It also has the method ``replace``.

    Unless it is a ``GradientAttack``, it gets one example at a time: ``(1, samples)`` audio, or a
    mapping where video is attacked too. ``model`` gives ``(batch, classes)`` logits. The caller
    clips what it returns to the budget, and judges it.

    Example
    -------
    >>> import dataclasses, torch
    >>> @dataclasses.dataclass
    ... class Noise:
    ...     eps: float = 0.002
    ...     def replace(self, eps, **others):
    ...         return Noise(eps)
    ...     def __call__(self, model, wavs, labels, lengths=None):
    ...         return wavs + self.eps * torch.randn_like(wavs).sign()
    >>> isinstance(Noise(), Attack)
    True
    """

    def __call__(
        self, model: Callable[..., Any], inputs: Any, labels: Tensor, lengths: Any = None
    ) -> Any:
        """The adversarial inputs, in the form of ``inputs``."""

    def replace(self, **settings: Any) -> "Attack":
        """A copy with other settings. It must take ``eps``, ``norm`` and ``bounds``."""
