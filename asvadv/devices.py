"""What this machine's accelerators can do, and keeping their arithmetic exact."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from operator import attrgetter

import torch

# The older switches come first, since setting one also sets the newer ones.
_TF32_SWITCHES = (("cuda.matmul", "allow_tf32"), ("cudnn", "allow_tf32"))
_TF32_PRECISIONS = tuple(
    (name, "fp32_precision") for name in ("cuda.matmul", "cudnn.conv", "cudnn.rnn")
)


def usable_gpus() -> int:
    """``device_count`` alone also counts cards that CUDA cannot use, as under an old driver."""
    return torch.cuda.device_count() if torch.cuda.is_available() else 0


@contextmanager
def restoring_torch_state() -> Iterator[None]:
    """Leave the random generators and TF32 as they were. Importing SpeechBrain turns TF32 on."""
    saved = []
    for name, setting in (*_TF32_SWITCHES, *_TF32_PRECISIONS):
        # Older torch lacks the newer settings, and newer torch refuses to read a mix of both.
        with suppress(AttributeError, RuntimeError):
            backend = attrgetter(name)(torch.backends)
            saved.append((backend, setting, getattr(backend, setting)))
    try:
        # Asking a GPU for its generator would start CUDA, which a run on the CPU must not need.
        with torch.random.fork_rng(range(usable_gpus() if torch.cuda.is_initialized() else 0)):
            yield
    finally:
        for backend, setting, value in saved:
            setattr(backend, setting, value)


def disable_tf32() -> None:
    """TF32 keeps 10 bits of each factor, which can round a small perturbation away."""
    for name, setting in _TF32_SWITCHES:
        setattr(attrgetter(name)(torch.backends), setting, False)
