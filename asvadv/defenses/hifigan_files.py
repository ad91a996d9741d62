"""A HiFi-GAN in its authors' layout (``jik876/hifi-gan``): weights, beside a ``config.json``."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from asvadv.errors import AsvadvError, cause_of, some_of
from asvadv.files import read_text
from asvadv.models.weights import fill, weights_fault

_CONFIG = "config.json"
# Their training writes g_<step>, and their published generators are generator_v1 and so on.
_GENERATOR = re.compile(r"g_\d+|generator.*")
# Our names, and theirs.
_MELS = {"sample_rate": "sampling_rate", "n_fft": "n_fft", "hop_samples": "hop_size"}
_MELS |= {"n_mels": "num_mels", "f_min": "fmin", "f_max": "fmax", "window_samples": "win_size"}
_SIZES = {"in_channels": "num_mels", "upsample_factors": "upsample_rates"}
_SIZES |= {f"resblock_{name}": f"resblock_{name}" for name in ("dilation_sizes", "kernel_sizes")}
_SIZES |= {f"upsample_{name}": f"upsample_{name}" for name in ("kernel_sizes", "initial_channel")}


def is_in_layout(path: Path) -> bool:
    has_config = (path / _CONFIG).is_file() and not (path / "hyperparams.yaml").exists()
    return path.is_file() or has_config


def read(path: Path) -> tuple[nn.Module, dict[str, Any]]:
    """The generator in a file, or the newest in a folder; and the settings of its mel spectra."""
    from speechbrain.lobes.models.HifiGAN import HifiganGenerator
    from speechbrain.nnet.CNN import Conv1d

    checkpoint = path if path.is_file() and path.name != _CONFIG else _newest(path)
    config_file = checkpoint.parent / _CONFIG
    if not config_file.is_file():
        raise AsvadvError(f"{checkpoint}: has no {_CONFIG} beside it")
    try:
        config = json.loads(read_text(config_file))
        sizes, mels = ({k: config[key] for k, key in each.items()} for each in (_SIZES, _MELS))
        generator = HifiganGenerator(out_channels=1, resblock_type=str(config["resblock"]), **sizes)
        mels["f_max"] = mels["f_max"] or mels["sample_rate"] / 2
    except json.JSONDecodeError as error:
        raise AsvadvError(f"{config_file}:{error.lineno}: not JSON: {error.msg}") from error
    except KeyError as error:
        raise AsvadvError(f"{config_file}: has no {error}") from error
    except (IndexError, RuntimeError, TypeError, ValueError) as error:
        raise AsvadvError(f"{config_file}: describes no HiFi-GAN: {cause_of(error)}") from error
    try:
        state = torch.load(checkpoint, map_location="cpu", weights_only=True)
        weights = _plain_weights(state.get("generator", state))
    except Exception as error:  # torch raises many kinds for a damaged file
        cause = weights_fault(checkpoint, error)
        raise AsvadvError(f"{checkpoint}: cannot be loaded: {cause}") from error
    generator.remove_weight_norm()
    fill(generator, weights, checkpoint, "HiFi-GAN")
    # SpeechBrain's network is the authors', but for the mirrored edges of its convolutions.
    for layer in generator.modules():
        if isinstance(layer, Conv1d):
            layer.padding_mode = "constant"
    return generator, mels


def _plain_weights(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Under SpeechBrain's names, with the weight norm multiplied out."""
    weights = {}
    for key, values in state.items():
        layer, _, name = key.rpartition(".")
        if name == "weight_v":
            direction = F.normalize(values.flatten(1)).view_as(values)
            weights[f"{layer}.conv.weight"] = state[f"{layer}.weight_g"] * direction
        elif name != "weight_g":
            weights[f"{layer}.conv.{name}"] = values
    return weights


def _newest(path: Path) -> Path:
    folder = path if path.is_dir() else path.parent
    found = sorted(each.name for each in folder.iterdir() if _GENERATOR.fullmatch(each.name))
    if not found or (len(found) > 1 and not all(name.startswith("g_") for name in found)):
        raise AsvadvError(
            f"{folder}: name the generator's file, such as generator_v1 or g_02500000; "
            f"those there: {some_of(found)}"
        )
    return folder / found[-1]
