"""Analysis windows by name."""

import torch
from torch import Tensor

from asvadv.errors import AsvadvError, suggest

_WINDOWS = {
    "hamming": torch.hamming_window,
    "hann": torch.hann_window,
    "blackman": torch.blackman_window,
}


def make_window(name: str, samples: int, n_fft: int) -> Tensor:
    if name not in _WINDOWS:
        raise AsvadvError(f"there is no window '{name}'; {suggest(name, _WINDOWS)}")
    if not 1 <= samples <= n_fft:
        raise AsvadvError(f"window_samples ({samples}) is below 1, or exceeds n_fft ({n_fft})")
    return _WINDOWS[name](samples)
