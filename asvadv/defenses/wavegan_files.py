"""The public layout of a Parallel WaveGAN: a checkpoint, ``config.yml`` and statistics."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ruamel.yaml import YAML, YAMLError
from torch import Tensor

from asvadv.errors import AsvadvError, cause_of
from asvadv.files import read_text, replacing, write_text
from asvadv.models.parallel_wavegan import WaveGenerator

_GENERATOR = "ParallelWaveGANGenerator"
# Settings of the public generator that ours has at one value only.
_FIXED = {
    "in_channels": 1,
    "out_channels": 1,
    "bias": True,
    "use_causal_conv": False,
    "use_weight_norm": True,
    "upsample_conditional_features": True,
    "upsample_net": "ConvInUpsampleNetwork",
}
_IGNORED = ("dropout", "aux_channels")
_NORM_NAMES = {
    "parametrizations.weight.original0": "weight_g",
    "parametrizations.weight.original1": "weight_v",
}


def find_checkpoint(path: Path) -> Path:
    if path.is_file():
        return path
    if not path.is_dir():
        raise AsvadvError(f"{path}: no such checkpoint or folder")
    found = [file for file in path.glob("*.pkl") if not file.name.startswith(".")]
    if not found:
        raise AsvadvError(f"{path}: holds no checkpoint-<N>steps.pkl")
    return max(found, key=lambda file: [int(n) for n in re.findall(r"\d+", file.name)])


def read_config(folder: Path) -> dict[str, Any]:
    """The config, with ``generator_params`` as ``WaveGenerator`` takes them."""
    path = folder / "config.yml"
    try:
        config = YAML().load(read_text(path))  # keeps tags as data, and builds nothing
    except YAMLError as error:
        raise AsvadvError(f"{path}: not YAML: {' '.join(str(error).split())}") from error
    if not isinstance(config, Mapping) or not isinstance(config.get("generator_params"), Mapping):
        raise AsvadvError(f"{path}: has no 'generator_params'")
    if (kind := config.get("generator_type", _GENERATOR)) != _GENERATOR:
        raise AsvadvError(f"{path}: describes a {kind}, and only {_GENERATOR} can be loaded")
    params = {k: v for k, v in config["generator_params"].items() if k not in _IGNORED}
    for name, only in _FIXED.items():
        if (value := params.pop(name, only)) != only:
            raise AsvadvError(f"{path}: {name} is {value!r}, and only {only!r} can be loaded")
    upsampling = dict(params.pop("upsample_params", {"upsample_scales": [4, 4, 4, 4]}))
    for name in "aux_channels", "aux_context_window", "use_causal_conv":  # the trainer's copies
        upsampling.pop(name, None)
    return {**config, "generator_params": params | upsampling}


def read_weights(checkpoint: Path) -> tuple[dict[str, Tensor], Tensor]:
    """The generator's state dict, and the mel spectrum's mean and scale as ``(2, n_mels)``."""
    try:
        weights = dict(torch.load(checkpoint, "cpu", weights_only=True)["model"]["generator"])
    except Exception as error:  # torch raises many kinds for a damaged file
        raise AsvadvError(
            f"{checkpoint}: holds no ['model']['generator'] that loads safely: {cause_of(error)}"
        ) from error
    if "mean" in weights and "scale" in weights:
        return weights, torch.stack([weights.pop("mean"), weights.pop("scale")])
    return weights, torch.from_numpy(_read_statistics(checkpoint.parent)).float()


def write(
    folder: Path, mel: Mapping[str, Any], generator: WaveGenerator, statistics: Tensor, steps: int
) -> None:
    params = dict(generator.settings)
    params["upsample_params"] = {"upsample_scales": params.pop("upsample_scales")}
    config = {**mel, "format": "npy", "generator_params": _FIXED | params}
    text = io.StringIO()
    YAML().dump(config, text)
    write_text(folder / "config.yml", text.getvalue())
    with replacing(folder / "stats.npy") as temporary, temporary.open("wb") as file:
        np.save(file, statistics.cpu().numpy())
    weights = {}
    for name, values in generator.state_dict().items():
        for ours, public in _NORM_NAMES.items():
            name = name.replace(ours, public)
        weights[name] = values.cpu()
    checkpoint = folder / f"checkpoint-{steps}steps.pkl"
    with replacing(checkpoint) as temporary, temporary.open("wb") as file:
        torch.save({"model": {"generator": weights}, "steps": steps}, file)


def _read_statistics(folder: Path) -> np.ndarray:
    path = next((p for p in (folder / "stats.h5", folder / "stats.npy") if p.exists()), None)
    if path is None:
        raise AsvadvError(f"{folder}: has no stats.h5 or stats.npy")
    try:
        if path.suffix == ".npy":
            return np.load(path, allow_pickle=False).reshape(2, -1)
        import h5py

        with h5py.File(path, "r") as file:
            return np.stack([file["mean"][()], file["scale"][()]]).reshape(2, -1)
    except (EOFError, KeyError, OSError, ValueError) as error:
        raise AsvadvError(f"{path}: holds no mean and scale: {cause_of(error)}") from error
