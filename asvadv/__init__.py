"""Adversarial attacks on voice biometrics, and defences against them."""

from typing import Any

from asvadv.errors import AsvadvError

__version__ = "0.2.0"
__all__ = ["AsvadvError", "load_model"]


def load_model(
    source: Any,
    task: str | None = None,
    *,
    system: str | None = None,
    output: str | int | None = None,
    sample_rate: int | None = None,
    bonafide_class: int | None = None,
) -> Any:
    """A module in eval mode, from ``(batch, samples)`` at 16 kHz to logits or embeddings.

    ``source`` is anything that ``asvadv audit --model`` takes, and the other arguments are that
    command's options. A countermeasure's logits have bona fide second. ``task`` is "sid", "cm" or
    "asv"; without it, a model that has both embeddings and classes gives its embeddings. What had
    to be assumed is logged as a warning.

    Example
    -------
    >>> import torch
    >>> model = load_model(lambda wavs: {"logits": wavs[:, :2]}, "cm", bonafide_class=0)
    >>> model(torch.tensor([[1.0, 2.0, 3.0]]))
    tensor([[2., 1.]])
    """
    from asvadv.loaders.base import load, ready  # imports torch, which is slow

    return ready(
        load(
            source,
            task,
            system,
            output=output,
            sample_rate=sample_rate,
            bonafide_class=bonafide_class,
        )
    )
