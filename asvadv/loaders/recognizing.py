"""Telling from a bare path which loader it needs."""

import zipfile
from contextlib import suppress
from pathlib import Path

from asvadv import plugins
from asvadv.defenses.cascade import CASCADE_FILE
from asvadv.errors import AsvadvError
from asvadv.experiment.record import RECORD_FILE, SETTINGS_FILE
from asvadv.loaders.sources import path_of
from asvadv.models.weights import WEIGHTS_SUFFIXES, checkpoints_in, read_weights

# An entry that only this network's state dict has.
LANDMARKS = {"aasist": "pos_S", "campplus": "xvector.tdnn.linear.weight"}
HARDENED_FILE = "hardened.json"
_PREFIXES = "aasist=, campplus=, wespeaker=, transformers=, onnx= or torchscript="


def with_loader(source: str) -> str:
    """With the name of its loader in front, where it needs one."""
    path = Path(source if Path(source).exists() else path_of(source))
    if path.is_dir():
        return f"{_of_folder(path)}={source}"
    if path.is_file():
        return f"{_of_file(path)}={source}"
    if plugins.is_users(source) or "=" in source:
        return source
    if path.suffix == ".py":
        raise AsvadvError(f"{source}: name a function that returns the model, as in model.py:load")
    if path.suffix in (".onnx", *WEIGHTS_SUFFIXES):
        raise AsvadvError(f"{source}: no such file")
    return f"speechbrain={source}"


def _of_folder(path: Path) -> str:
    if (path / SETTINGS_FILE).is_file() and (
        (path / "train").is_dir() or (path / RECORD_FILE).is_file()
    ):
        return "experiment"
    marks = {
        HARDENED_FILE: "hardened",
        CASCADE_FILE: "cascade",
        "hyperparams.yaml": "speechbrain",
        "preprocessor_config.json": "transformers",
        "config.yaml": "wespeaker",
    }
    for name, loader in marks.items():
        if (path / name).is_file():
            return loader
    weights = checkpoints_in(path)
    if (path / "config.json").is_file() and any("model" in each.name for each in weights):
        return "transformers"
    if len(weights) == 1 and (found := _of_weights(weights[0])):
        return found
    raise AsvadvError(
        f"{path}: is no experiment directory, no cascade, and has no hyperparams.yaml; for a "
        f"published model, name its file or folder after {_PREFIXES}"
    )


def _of_file(path: Path) -> str:
    if path.suffix == ".onnx":
        return "onnx"
    if zipfile.is_zipfile(path):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            if any(name.endswith("/constants.pkl") for name in archive.namelist()):
                return "torchscript"
    if path.stem == "avg_model":
        return "wespeaker"
    if path.suffix in WEIGHTS_SUFFIXES and (found := _of_weights(path)):
        return found
    raise AsvadvError(
        f"{path}: name a function that returns the model, as in model.py:load"
        + f"; or, for a published model, put {_PREFIXES} before it" * (path.suffix != ".py")
    )


def _of_weights(path: Path) -> str | None:
    keys = read_weights(path)
    return next(
        (name for name, end in LANDMARKS.items() if any(k.endswith(end) for k in keys)), None
    )
