"""The models that the recipes trained. A job's ``hparams.yaml`` is code, which this runs."""

from pathlib import Path

import torch
from torch import nn

from asvadv.data.labels import CM_CLASSES
from asvadv.errors import AsvadvError, some_of, suggest
from asvadv.experiment.job import job_settings
from asvadv.experiment.record import RECORD_FILE, Record
from asvadv.files import read_json, read_text
from asvadv.loaders.base import LoadedModel
from asvadv.models.front_ended import WithFrontEnd
from asvadv.models.weights import load_weights

THRESHOLD_FILE, THRESHOLD_FORMAT = "threshold.json", 1


def build(source: str, task: str | None, system: str | None) -> LoadedModel:
    """From an experiment directory, or from one system's folder in its ``train``."""
    folder = Path(source).resolve()
    folder = _system_in(folder, system) if (folder / "train").is_dir() else folder
    record, exp_dir, name = Record.read(folder), folder.parents[1], folder.name
    if record is None or not record.finished or folder.parent.name != "train":
        raise AsvadvError(f"{folder}: holds no training that finished; run the recipe again")
    settings = job_settings(folder).node
    own = "asv" if "encoder" in settings else "sid" if (folder / "speakers.txt").exists() else "cm"
    if task not in (own, None):
        raise AsvadvError(f"{folder}: is a system for --task {own}, not {task}")
    if own == "sid":
        return load_classifier(folder)
    if own == "asv":
        return LoadedModel(load_encoder(folder), name, threshold=find_threshold(exp_dir, name))
    if "runs" in settings:
        return LoadedModel(load_run(folder), name)
    model = load_countermeasure(folder)
    if takes_waveforms(folder):
        return LoadedModel(model, name)
    return LoadedModel(WithFrontEnd(model, load_front_end(exp_dir / "features")), name)


def load_classifier(folder: Path) -> LoadedModel:
    speakers = read_text(folder / "speakers.txt").split()
    return LoadedModel(_trained(folder, folder, n_classes=len(speakers)), folder.name, speakers)


def load_countermeasure(folder: Path) -> nn.Module:
    return _trained(folder, folder, n_classes=len(CM_CLASSES))


def takes_waveforms(folder: Path) -> bool:
    """Whether a countermeasure was trained on them, and not on stored features."""
    return job_settings(folder).node.get("waveform_seconds") is not None


def load_run(folder: Path, run: int = 1) -> nn.Module:
    """One of the countermeasures that BTAS trained in a folder."""
    return _trained(folder, folder / f"run{run}")


def load_encoder(folder: Path) -> nn.Module:
    encoder = seeded_encoder(folder)
    if job_settings(folder).node["epochs"]:
        load_weights(encoder, find_weights(folder), prefix="encoder.")
    return encoder.eval()


def seeded_encoder(folder: Path) -> nn.Module:
    """Built anew from the settings, since their ``!new:`` parts were made before any seed."""
    settings = job_settings(folder)
    torch.manual_seed(settings.node["seed"])
    return settings.part("encoder").build()()


def load_front_end(folder: Path) -> nn.Module:
    """The front end that made the feature stores in a folder."""
    return job_settings(folder).part("front_end").build().eval()


def find_weights(folder: Path) -> Path:
    """The state dict that training left in a job's folder."""
    from asvadv.brains import AtomicCheckpointer  # imports SpeechBrain's training, which is slow

    checkpoint = AtomicCheckpointer(folder / "save").find_checkpoint() if folder.is_dir() else None
    if checkpoint is None:
        raise AsvadvError(f"{folder / 'save'}: no checkpoint to evaluate; train the system first")
    return checkpoint.path / "model.ckpt"


def read_threshold(folder: Path) -> float | None:
    """A verifier accepts scores above it. With no development set there is none."""
    path = folder / THRESHOLD_FILE
    return read_json(path, THRESHOLD_FORMAT)["threshold"] if path.exists() else None


def find_threshold(exp_dir: Path, system: str) -> float | None:
    found = (read_threshold(exp_dir / step / system) for step in ("score", "score_av"))
    return next((threshold for threshold in found if threshold is not None), None)


def _trained(folder: Path, saved_in: Path, **arguments: int) -> nn.Module:
    settings = job_settings(folder)
    weights = find_weights(saved_in) if settings.node.get("epochs") != 0 else None
    if not weights:
        torch.manual_seed(settings.node["seed"])
    model = settings.part("model").build()(**arguments)
    if weights:
        load_weights(model, weights)
    return model.eval()


def _system_in(exp_dir: Path, system: str | None) -> Path:
    names = sorted(path.parent.name for path in exp_dir.glob(f"train/*/{RECORD_FILE}"))
    if system is None and len(names) != 1:
        raise AsvadvError(f"{exp_dir}: choose a system with --system: {some_of(names, 12)}")
    if system is not None and system not in names:
        raise AsvadvError(f"{exp_dir}: has no system '{system}'; {suggest(system, names)}")
    return exp_dir / "train" / (system or names[0])
