"""What this machine's processors can do, and keeping their arithmetic exact and quick."""

import ctypes
import os
import platform
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from operator import attrgetter

import torch
from torch import Tensor

# The older switches come first, since setting one also sets the newer ones.
_TF32_SWITCHES = (("cuda.matmul", "allow_tf32"), ("cudnn", "allow_tf32"))
_TF32_PRECISIONS = tuple(
    (name, "fp32_precision") for name in ("cuda.matmul", "cudnn.conv", "cudnn.rnn")
)
# glibc's M_MMAP_THRESHOLD and M_TRIM_THRESHOLD, in bytes.
_ALLOCATOR = {-3: 256 << 20, -1: 1 << 30}
_USERS_ALLOCATOR = ("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_", "GLIBC_TUNABLES")


@cache
def keep_freed_memory() -> None:
    """glibc would hand large tensors back to the kernel after each pass, and fault them in again.

    It holds for the rest of the process. A user's own settings of the allocator stay.
    """
    if platform.libc_ver()[0] == "glibc" and not any(map(os.environ.get, _USERS_ALLOCATOR)):
        for setting, size in _ALLOCATOR.items():
            ctypes.CDLL(None).mallopt(setting, size)


def sent_to(values: Tensor, device: torch.device) -> Tensor:
    """A copy from the host need not wait for the device's earlier work. One to the host must."""
    return values.to(device, non_blocking=device.type not in ("cpu", "mps"))


def usable_gpus() -> int:
    """``device_count`` alone also counts cards that CUDA cannot use, as under an old driver."""
    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def half_precisions(device: torch.device) -> list[str]:
    """Those that are worth a trial. A CPU without bf16 instructions would take minutes for it."""
    if device.type != "cpu":
        return ["bf16", "fp16"]
    features = "_is_avx512_bf16_supported", "_is_amx_tile_supported"
    return ["bf16"] if any(getattr(torch.cpu, name, bool)() for name in features) else []


def peak_share_of_memory(device: torch.device, work: Callable[[], object]) -> float | None:
    """The share of a GPU's free memory that ``work`` needs; None where that cannot be known."""
    module = torch.get_device_module(device.type)
    if device.type == "cpu" or not hasattr(module, "mem_get_info"):
        return None
    module.reset_peak_memory_stats(device)
    before = module.memory_allocated(device)
    free = module.mem_get_info(device)[0] + module.memory_reserved(device) - before
    work()
    return float((module.max_memory_allocated(device) - before) / free)


def random_state(device: torch.device) -> Callable[[], None]:
    """A function that puts a device's random generator back to where it is now."""
    if device.type == "cpu":
        return partial(torch.set_rng_state, torch.get_rng_state())
    module = torch.get_device_module(device.type)
    return partial(module.set_rng_state, module.get_rng_state(device), device)


@contextmanager
def restoring_torch_state() -> Iterator[None]:
    """Leave the random generators, denormals and TF32 as they were. SpeechBrain turns TF32 on."""
    saved, flushes = [], sys.float_info.min / 2 == 0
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
        torch.set_flush_denormal(flushes)
        for backend, setting, value in saved:
            setattr(backend, setting, value)


def disable_tf32() -> None:
    """TF32 keeps 10 bits of each factor, which can round a small perturbation away."""
    for name, setting in _TF32_SWITCHES:
        setattr(attrgetter(name)(torch.backends), setting, False)
