"""A checkpoint of 3D-Speaker's CAM++."""

from collections.abc import Mapping
from pathlib import Path

from torch import Tensor

from asvadv.errors import AsvadvError
from asvadv.loaders.base import LoadedModel
from asvadv.loaders.fbanks import FBANK_SETTINGS, TOOLKITS, Fbank
from asvadv.loaders.recognizing import LANDMARKS
from asvadv.loaders.sources import check_task, split_settings
from asvadv.models import CAMPlusPlus
from asvadv.models.weights import fill, network_in, size_of, weights_file


def build(source: str, task: str | None) -> LoadedModel:
    source, settings = split_settings(source, (*FBANK_SETTINGS, "last_relu"))
    if (last_relu := settings.get("last_relu", "false").lower()) not in ("true", "false"):
        raise AsvadvError(f"last_relu must be true or false, not '{last_relu}'")
    path = weights_file(source)
    state = network_in(path, LANDMARKS["campplus"], "CAM++")
    check_task(source, task, "a speaker encoder", "asv")
    # The same network, but trained on another fbank.
    if "fbank" not in settings and (path.stem == "avg_model" or "projection.weight" in state):
        raise AsvadvError(
            f"{path}: looks like WeSpeaker's CAM++: give its folder as --model wespeaker=DIR, or "
            "name its fbank, as in campplus=FILE,fbank=wespeaker"
        )
    model = from_weights(state, path, TOOLKITS["3dspeaker"].changed(settings))
    model.last_relu = last_relu == "true"
    return LoadedModel(model, "campplus", description=f"CAM++ ({path.name})", sample_rate=16000)


def from_weights(
    state: Mapping[str, Tensor], path: Path, fbank: Fbank, variance_offset: float = 0.0
) -> CAMPlusPlus:
    def size(layer: str) -> int:
        return size_of(state, f"xvector.{layer}.weight", path)

    blocks = (f"xvector.block{number}." for number in (1, 2, 3))
    model = CAMPlusPlus(
        dims=size("dense.linear"),
        layers=[len({k.split(".")[2] for k in state if k.startswith(block)}) for block in blocks],
        channels=size("tdnn.linear"),
        growth=size("block1.tdnnd1.cam_layer.linear_local"),
        bottleneck=size("block1.tdnnd1.linear1"),
        variance_offset=variance_offset,
        front_end=fbank.front_end(),
    )
    fill(model, {k: v for k, v in state.items() if not k.startswith("projection.")}, path, "CAM++")
    return model.eval()
