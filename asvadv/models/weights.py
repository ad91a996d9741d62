"""Loading a state dict without running code."""

from pathlib import Path

import torch
from torch import nn

from asvadv.errors import AsvadvError, cause_of


def load_weights(model: nn.Module, weights: Path, prefix: str = "") -> None:
    """Load a state dict, or the part of it whose names start with ``prefix``."""
    try:
        state = torch.load(weights, map_location="cpu", weights_only=True)
        part = {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
        model.load_state_dict(part)
    except Exception as error:  # torch raises many kinds for a damaged file
        raise AsvadvError(f"{weights}: cannot be loaded: {cause_of(error)}") from error
