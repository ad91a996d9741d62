"""Loading a state dict without running code."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor, nn

from asvadv.errors import AsvadvError, cause_of, some_of
from asvadv.extras import import_extra

WEIGHTS_SUFFIXES = (".pt", ".pth", ".ckpt", ".bin", ".safetensors")
_WRAPPINGS = ("state_dict", "model_state_dict", "model_state", "model", "module", "net", "weights")
_COUNTER = "num_batches_tracked"
_LFS_POINTER = b"version https://git-lfs"


def load_weights(model: nn.Module, weights: Path, prefix: str = "") -> None:
    """Load a state dict, or the part of it whose names start with ``prefix``."""
    try:
        state = torch.load(weights, map_location="cpu", weights_only=True)
        part = {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
        model.load_state_dict(part)
    except Exception as error:  # torch raises many kinds for a damaged file
        raise AsvadvError(f"{weights}: cannot be loaded: {cause_of(error)}") from error


def read_weights(path: Path) -> dict[str, Tensor]:
    """The state dict in a checkpoint or a safetensors file, out of any trainer's wrapping."""
    try:
        if path.suffix == ".safetensors":
            state = import_extra("safetensors.torch", "transformers", path.name).load_file(path)
        else:
            state = torch.load(path, map_location="cpu", weights_only=True)
    except AsvadvError:
        raise
    except Exception as error:  # torch raises many kinds for a damaged file
        raise AsvadvError(f"{path}: cannot be loaded: {weights_fault(path, error)}") from error
    while isinstance(state, Mapping):
        inner = [state[key] for key in _WRAPPINGS if isinstance(state.get(key), Mapping)]
        if not inner:
            return {str(k): v for k, v in state.items() if isinstance(v, Tensor)}
        state = inner[0]
    raise AsvadvError(f"{path}: holds a {type(state).__name__}, and not a state dict")


def weights_fault(path: Path, error: Exception) -> str:
    """Why torch could not load a file."""
    with suppress(OSError), path.open("rb") as file:
        if file.read(len(_LFS_POINTER)) == _LFS_POINTER:
            return "it is a Git LFS pointer; fetch the weights with 'git lfs pull'"
    if "TorchScript archive" in str(error):
        return "it is TorchScript, which --model torchscript=FILE loads"
    return cause_of(error)


def checkpoints_in(folder: Path) -> list[Path]:
    return sorted(p for p in folder.iterdir() if p.suffix in WEIGHTS_SUFFIXES and p.name[0] != ".")


def weights_file(source: str) -> Path:
    """The file itself, or the only checkpoint in a folder."""
    path = Path(source).expanduser()
    if not source or not path.exists():
        raise AsvadvError(f"{source or 'the weights'}: no such file or folder")
    if not path.is_dir():
        return path
    found = checkpoints_in(path)
    if len(found) != 1:
        names = some_of((each.name for each in found), 6)
        raise AsvadvError(f"{path}: name the file of the weights; the checkpoints there: {names}")
    return found[0]


def network_in(path: Path, landmark: str, kind: str) -> dict[str, Tensor]:
    """The weights of the network that has the entry ``landmark``, less a prefix like "module."."""
    state = read_weights(path)
    prefixes = [key.removesuffix(landmark) for key in state if f".{key}".endswith(f".{landmark}")]
    if not prefixes:
        raise AsvadvError(f"{path}: holds no {kind}: its entries are {some_of(state)}")
    if len(prefixes) > 1:
        raise AsvadvError(f"{path}: holds a {kind} under each of {some_of(prefixes)}; save one")
    return {k.removeprefix(prefixes[0]): v for k, v in state.items() if k.startswith(prefixes[0])}


def fill(model: nn.Module, state: Mapping[str, Tensor], path: Path, kind: str) -> None:
    """Load ``state``, which must be the model's exactly, and say in one line where it is not."""
    own = {k: v for k, v in model.state_dict().items() if not k.endswith(_COUNTER)}
    given = {k: v for k, v in state.items() if not k.endswith(_COUNTER)}
    faults = {
        "it lacks": [key for key in own if key not in given],
        "it also has": [key for key in given if key not in own],
        "it has other shapes for": [
            k for k in own if k in given and given[k].shape != own[k].shape
        ],
    }
    for fault, keys in faults.items():
        if keys:
            raise AsvadvError(f"{path}: is no {kind} that asvadv knows: {fault} {some_of(keys)}")
    model.load_state_dict(state, strict=False)


def size_of(state: Mapping[str, Tensor], key: str, path: Path) -> int:
    """The outputs of a layer."""
    if key not in state or not state[key].ndim:
        raise AsvadvError(f"{path}: is incomplete, or another network: it lacks {key}")
    return len(state[key])
