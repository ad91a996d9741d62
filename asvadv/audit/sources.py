"""Loading the model to audit: a factory, one of our folders, or SpeechBrain's."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from asvadv.audit.factories import call_factory, is_factory, source_file
from asvadv.data.labels import CM_CLASSES, label_of
from asvadv.defenses.cascade import CASCADE_FILE, Cascade
from asvadv.errors import AsvadvError, some_of, suggest
from asvadv.evaluation.countermeasure import Countermeasure
from asvadv.experiment.job import job_settings
from asvadv.experiment.record import RECORD_FILE, Record
from asvadv.models import SpeechBrainEncoder
from asvadv.models.pretrained import load_pretrained


@dataclass
class Source:
    """A model, and what came with it: its classes in order, its threshold, its code."""

    model: Any
    name: str = "model"
    classes: list[str] | None = None
    threshold: float | None = None
    file: Path | None = None


def load_source(model: Any, task: str, system: str | None) -> Source:
    folder = None if callable(model) else Path(model)
    if folder and (folder / "train").is_dir() and (folder / "hparams.yaml").is_file():
        return _trained(_system_in(folder, system), task)
    if system:
        raise AsvadvError("--system chooses within an experiment directory, and --model is none")
    if folder is None:
        return Source(model)
    if (folder / RECORD_FILE).is_file() and folder.resolve().parent.name == "train":
        return _trained(folder.resolve(), task)
    if (folder / CASCADE_FILE).is_file():
        return Source(Cascade.load(folder), folder.resolve().name)
    if not folder.is_dir() and is_factory(str(model)):
        return Source(call_factory(str(model)), file=source_file(str(model)))
    if folder.suffix == ".py" or folder.is_file():
        raise AsvadvError(f"{model}: name a function that returns the model, as in model.py:load")
    if folder.is_dir() and not (folder / "hyperparams.yaml").is_file():
        raise AsvadvError(
            f"{folder}: is no experiment directory, no cascade, and has no hyperparams.yaml"
        )
    return _pretrained(str(model), task)


def _system_in(exp_dir: Path, system: str | None) -> Path:
    names = sorted(path.parent.name for path in exp_dir.glob(f"train/*/{RECORD_FILE}"))
    if system is None and len(names) != 1:
        raise AsvadvError(f"{exp_dir}: choose a system with --system: {some_of(names, 12)}")
    if system is not None and system not in names:
        raise AsvadvError(f"{exp_dir}: has no system '{system}'; {suggest(system, names)}")
    return exp_dir / "train" / (system or names[0])


def _trained(folder: Path, task: str) -> Source:
    # These import SpeechBrain's training, which is slow.
    from asvadv.steps.btas_training import load_run
    from asvadv.steps.countermeasure_training import load_countermeasure
    from asvadv.steps.encoder_training import load_verifier
    from asvadv.steps.features import load_front_end
    from asvadv.steps.training import load_classifier
    from asvadv.steps.verification import find_threshold

    record, exp_dir, name = Record.read(folder), folder.parents[1], folder.name
    if record is None or not record.finished:
        raise AsvadvError(f"{folder}: its training did not finish; run the recipe again")
    settings = job_settings(folder).node
    own = "asv" if "encoder" in settings else "sid" if (folder / "speakers.txt").exists() else "cm"
    if task != own:
        raise AsvadvError(f"{folder}: is a system for --task {own}, not {task}")
    if task == "sid":
        classifier = load_classifier(folder)
        return Source(classifier.model, name, classifier.speakers)
    if task == "asv":
        return Source(load_verifier(folder).encoder, name, threshold=find_threshold(exp_dir, name))
    if "runs" in settings:
        return Source(load_run(folder), name)
    front_end = load_front_end(exp_dir / "features")
    return Source(Countermeasure(load_countermeasure(folder), front_end), name)


def _pretrained(source: str, task: str) -> Source:
    if task == "asv":
        return Source(SpeechBrainEncoder.load(source))
    needed = ["compute_features", "embedding_model", "classifier", "label_encoder"]
    parts = load_pretrained(source, needed)
    normalizer = getattr(parts, "mean_var_norm", None)
    encoder = SpeechBrainEncoder(parts.compute_features, parts.embedding_model, normalizer)
    classes = [str(name) for _, name in sorted(parts.label_encoder.ind2lab.items())]
    if task == "sid":
        return Source(_Classified(encoder, parts.classifier, slice(None)), classes=classes)
    meanings = [label_of(name) for name in classes]
    if len(classes) != 2 or set(meanings) != set(CM_CLASSES):
        raise AsvadvError(f"{source}: its classes are {some_of(classes)}, not bonafide and spoof")
    return Source(_Classified(encoder, parts.classifier, list(map(meanings.index, CM_CLASSES))))


class _Classified(nn.Module):
    def __init__(self, encoder: nn.Module, classifier: nn.Module, order: slice | list[int]) -> None:
        super().__init__()
        self.encoder, self.classifier, self.order = encoder, classifier, order

    def forward(self, wavs: Tensor) -> Tensor:
        return self.classifier(self.encoder(wavs)[:, None]).flatten(1)[:, self.order]
