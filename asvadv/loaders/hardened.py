"""What ``asvadv harden`` left: new weights for another source's network, behind a floor."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from asvadv.errors import AsvadvError
from asvadv.files import read_json
from asvadv.loaders.adapter import PairAdapter, parts_of
from asvadv.loaders.base import LoadedModel, load
from asvadv.loaders.onnx_graph import OnnxGraph
from asvadv.loaders.recognizing import HARDENED_FILE
from asvadv.loaders.sources import check_task
from asvadv.models import Floored
from asvadv.models.weights import load_weights

FORMAT, WEIGHTS_FILE, EXPORT_FILE = 1, "weights.pt", "model.pt"
_KEYS: dict[str, Any] = {"task": str, "form": dict, "description": str, "classes": list | None}
_KEYS |= dict.fromkeys(("floor_eps", "level"), int | float) | {"threshold": int | float | None}
_KEYS |= dict.fromkeys(("source", "directory"), str | None)


def build(source: str, task: str | None) -> LoadedModel:
    folder = Path(source).expanduser()
    stored = read_json(folder / HARDENED_FILE, FORMAT)
    for key in (key for key, kind in _KEYS.items() if not isinstance(stored.get(key), kind)):
        raise AsvadvError(f"{folder / HARDENED_FILE}: has no valid '{key}'")
    for key in "floor_eps", "level", "threshold":
        if not math.isfinite(stored.get(key) or 0):
            raise AsvadvError(f"{folder / HARDENED_FILE}: its '{key}' is not finite")
    if not stored.get("trained"):
        raise AsvadvError(f"{folder}: its training has not ended; run the same asvadv harden again")
    check_task(source, task, "a hardened model", stored["task"])
    loaded = _rebuilt(folder.absolute(), stored)
    loaded.name, loaded.description = "hardened", f"{stored['description']}, hardened"
    return replace(loaded, classes=stored.get("classes"), threshold=stored.get("threshold"))


def floored(model: nn.Module, eps: float, level: float) -> Any:
    """A loaded model behind a floor, in a module that holds all of its weights."""
    for part in (part for part in model.modules() if isinstance(part, OnnxGraph)):
        part.use_copy()
    parts = parts_of(model).eval()
    whole: Any = (_FlooredPairs if isinstance(model, PairAdapter) else Floored)(model, eps, level)
    whole.owners = parts[1:]
    if hasattr(model, "score_embeddings"):
        whole.score_embeddings = model.score_embeddings
    return whole.eval()


class _FlooredPairs(nn.Module):
    """For a verifier that scores two recordings itself."""

    takes_pairs = True

    def __init__(self, model: nn.Module, eps: float, level: float) -> None:
        super().__init__()
        self.floored = Floored(_AgainstItself(model), eps, level)

    def forward(self, enrolment: list[Tensor], tests: Tensor) -> Tensor:
        enrolled = [self.floored.leveled(each.view(1, -1))[0] for each in enrolment]
        with self.floored.floor.laid(self.floored.model):
            return self.floored.model(self.floored.leveled(tests), enrolled)


class _AgainstItself(nn.Module):
    """The floor is measured on one recording."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, tests: Tensor, enrolment: Sequence[Tensor] = ()) -> Tensor:
        return self.model(enrolment or [tests[0]], tests)


def _rebuilt(folder: Path, stored: dict[str, Any]) -> LoadedModel:
    """The exported file is slower to attack, so it serves only where the original is missing."""
    fault = "It was hardened from a module in memory"
    if stored.get("source"):
        try:
            with _working_in(stored.get("directory")):
                original = load(stored["source"], stored["task"], **stored["form"])
        except AsvadvError as error:
            fault = f"The model that was hardened cannot be loaded ({error})"
        else:
            model = floored(original.model, stored["floor_eps"], stored["level"])
            load_weights(model, folder / WEIGHTS_FILE)
            return LoadedModel(model, notes=original.notes, sample_rate=16000)
    if not (folder / EXPORT_FILE).is_file():
        raise AsvadvError(f"{folder}: {fault}, and there is no {EXPORT_FILE}")
    script = load(f"torchscript={folder / EXPORT_FILE}", None).model
    return LoadedModel(script, notes=[f"{fault}, so its {EXPORT_FILE} is used."])


@contextmanager
def _working_in(directory: str | None) -> Iterator[None]:
    """A source, and a user's function, may name files from where the command was run."""
    before = os.getcwd()
    os.chdir(directory if directory and os.path.isdir(directory) else before)
    try:
        yield
    finally:
        os.chdir(before)
