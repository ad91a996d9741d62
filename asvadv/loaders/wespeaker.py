"""A WeSpeaker folder: ``config.yaml``, and the weights of a ResNet or of CAM++."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError
from torch import Tensor, nn

from asvadv.errors import AsvadvError, cause_of
from asvadv.files import read_text
from asvadv.loaders import campplus
from asvadv.loaders.base import LoadedModel
from asvadv.loaders.fbanks import FBANK_SETTINGS, TOOLKITS, Fbank
from asvadv.loaders.recognizing import LANDMARKS
from asvadv.loaders.sources import check_task, split_settings
from asvadv.models import WeSpeakerResNet
from asvadv.models.weights import fill, network_in, size_of, weights_file
from asvadv.models.wespeaker_resnet import VARIANCE_OFFSET

_CONFIG = "config.yaml"
# As a model is published, and as training leaves it.
_WEIGHTS = ("avg_model.pt", "avg_model", "models/avg_model.pt", "models/final_model.pt")
_OTHERWISE = "export it, and give --model onnx=FILE or torchscript=FILE"


def build(source: str, task: str | None) -> LoadedModel:
    source, settings = split_settings(source, FBANK_SETTINGS)
    given = Path(source).expanduser().absolute()
    folders = [given] if given.is_dir() else given.parents[: 1 + (given.parent.name == "models")]
    folder = next((each for each in folders if (each / _CONFIG).is_file()), None)
    if folder is None or not given.exists():
        fault = f"has no {_CONFIG}" if given.exists() else "no such file or folder"
        raise AsvadvError(f"{source}: {fault}")
    check_task(source, task, "a speaker encoder", "asv")
    config, notes = _read_config(folder / _CONFIG), []
    kind, pooling = config["model"], _section(config, "model_args").get("pooling_func", "TSTP")
    if not (kind.startswith("ResNet") or kind == "CAMPPlus") or pooling != "TSTP":
        raise AsvadvError(
            f"{source}: is {kind} with {pooling} pooling, and asvadv has WeSpeaker's ResNets and "
            f"CAMPPlus with TSTP; {_OTHERWISE}"
        )
    fbank = _fbank(config, folder / _CONFIG)
    if "fbank_args" not in _section(config, "dataset_args") and not settings:
        notes.append(
            f"The model's {_CONFIG} describes no fbank, so WeSpeaker's was taken. For a model that "
            "came from 3D-Speaker, give --model wespeaker=DIR,fbank=3dspeaker."
        )
    fbank = fbank.changed(settings)
    named = [folder / name for name in _WEIGHTS if (folder / name).is_file()]
    path = weights_file(str(named[0] if named and given.is_dir() else given))
    if kind == "CAMPPlus":
        state = network_in(path, LANDMARKS["campplus"], "CAM++")
        model: nn.Module = campplus.from_weights(state, path, fbank, VARIANCE_OFFSET)
    else:
        model = _resnet(network_in(path, "seg_1.weight", "ResNet"), path, fbank)
    description = f"WeSpeaker's {kind} ({folder.name})"
    return LoadedModel(
        model, "wespeaker", notes=notes, description=description, sample_rate=fbank.sample_rate
    )


def _read_config(path: Path) -> dict[str, Any]:
    try:
        # Unlike "safe", this passes over tags such as !!python/tuple. Neither builds objects.
        config = YAML(typ="rt").load(read_text(path))
    except YAMLError as error:
        raise AsvadvError(f"{path}: is not YAML: {cause_of(error)}") from error
    if not isinstance(config, dict) or not isinstance(config.get("model"), str):
        raise AsvadvError(f"{path}: is not WeSpeaker's: it names no 'model'")
    return config


def _section(config: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    return found if isinstance(found := config.get(name), Mapping) else {}


def _fbank(config: Mapping[str, Any], path: Path) -> Fbank:
    """Dither is for training, and WeSpeaker too turns it off to extract embeddings."""
    data = _section(config, "dataset_args") or _section(config, "feature_args")
    if data.get("frontend", "fbank") != "fbank":
        raise AsvadvError(f"{path}: its frontend is {data['frontend']}, not fbank; {_OTHERWISE}")
    given, cmvn = _section(data, "fbank_args"), _section(data, "cmvn_args")
    norms = (cmvn.get("norm_mean", True), cmvn.get("norm_var", False))
    if data.get("cmvn", True) and norms[1]:
        raise AsvadvError(f"{path}: norm_var is set, which asvadv does not follow; {_OTHERWISE}")
    bands = given.get("num_mel_bins", _section(config, "model_args").get("feat_dim", 80))
    try:
        return replace(
            TOOLKITS["wespeaker"],
            remove_mean=bool(data.get("cmvn", True) and norms[0]),
            n_mels=int(bands),
            frame_ms=float(given.get("frame_length", 25)),
            hop_ms=float(given.get("frame_shift", 10)),
            sample_rate=int(data.get("resample_rate", 16000)),
        )
    except (TypeError, ValueError) as error:
        raise AsvadvError(f"{path}: a setting of the fbank is no number: {error}") from error


def _resnet(state: Mapping[str, Tensor], path: Path, fbank: Fbank) -> WeSpeakerResNet:
    stages = (f"layer{number}." for number in (1, 2, 3, 4))
    model = WeSpeakerResNet(
        blocks=[len({k.split(".")[1] for k in state if k.startswith(stage)}) for stage in stages],
        bottleneck="layer1.0.conv3.weight" in state,
        channels=size_of(state, "conv1.weight", path),
        dims=size_of(state, "seg_1.weight", path),
        two_layers="seg_2.weight" in state,
        front_end=fbank.front_end(),
    )
    fill(model, {k: v for k, v in state.items() if not k.startswith("projection.")}, path, "ResNet")
    return model.eval()
