"""From a source to a model that takes audio at 16 kHz and gives a plain tensor."""

import logging
import math
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from torch import nn

from asvadv import plugins
from asvadv.data import SAMPLE_RATE
from asvadv.data.labels import CM_CLASSES
from asvadv.defenses import Cascade
from asvadv.errors import AsvadvError
from asvadv.loaders.adapter import Adapter, PaddedAdapter, PairAdapter, parts_of
from asvadv.loaders.class_order import bonafide_among, settle_order
from asvadv.loaders.outputs import OutputChoice
from asvadv.loaders.recognizing import with_loader
from asvadv.loaders.signatures import takes_two_recordings
from asvadv.padding import length_argument

_MIN_RATE, _MAX_RATE = 1000, 768000
_VIDEO = ("frame_rate", "takes_video")


@dataclass
class LoadedModel:
    """A model with its classes and threshold, which a loader may return in place of a bare module.

    Attributes
    ----------
    model : module or function
        It takes ``(batch, samples)`` at ``sample_rate``, which is by default 16 kHz.
    classes : list of str, optional
        They name its logits, in order. An empty list says that the order is unknown.
    threshold : float, optional
        Scores above it are accepted.
    notes : list of str
        Sentences for the report. The list may grow during the model's first calls.
    description : str
        What the report calls the model.
    score : function, optional
        A verifier's own scoring, in place of the cosine: from a speaker's ``(utterances, dims)``
        embeddings and a ``(1, dims)`` test embedding, as the model gave them, to a score.

    Example
    -------
    >>> LoadedModel(lambda wavs: wavs.mean(1), name="level", threshold=0.1).classes is None
    True
    """

    model: Any
    name: str = "model"
    classes: list[str] | None = None
    threshold: float | None = None
    notes: list[str] = field(default_factory=list)
    description: str = ""
    sample_rate: int | None = None
    score: Callable[..., Any] | None = None


def load(
    source: Any,
    task: str | None,
    system: str | None = None,
    *,
    output: str | int | None = None,
    sample_rate: int | None = None,
    bonafide_class: int | None = None,
) -> LoadedModel:
    """``source`` is a model, ``LOADER=SOURCE``, a user's function, or a path of a known kind.

    With no ``task``, the source settles it.
    """
    given = with_loader(str(source)) if isinstance(source, str | os.PathLike) else source
    if system and not str(given).startswith("experiment="):
        raise AsvadvError("--system chooses within an experiment directory, and --model is none")
    if bonafide_class is not None and (bonafide_class < 0 or task in ("sid", "asv")):
        raise AsvadvError("--bonafide-class must be 0 or more, and is for --task cm alone")
    rate = {} if sample_rate is None else {"sample_rate": _checked(sample_rate, "--sample-rate")}
    made = plugins.build("loaders", given, task=task, system=system, **rate)[1]
    loaded = made if isinstance(made, LoadedModel) else LoadedModel(made)
    model = loaded.model
    if not callable(model):
        raise AsvadvError(f"{source}: must return a module, not {type(model).__name__}")
    # What ``load_model`` returned goes on writing to its own list.
    notes = model.choice.notes if isinstance(model, Adapter) else list(loaded.notes)
    loaded = replace(loaded, notes=notes)
    loaded.description = loaded.description or _described(given, model, loaded.name)
    if isinstance(model, Cascade) or any(getattr(model, name, None) for name in _VIDEO):
        if (output, sample_rate, bonafide_class) != (None, None, None):
            raise AsvadvError("this model takes no --output, --sample-rate or --bonafide-class")
        return loaded
    return _adapted(loaded, task, output, _model_rate(loaded, sample_rate), bonafide_class)


def ready(loaded: LoadedModel) -> nn.Module:
    """The model in eval mode, for a caller that writes no report and so has the notes logged."""
    for note in loaded.notes:
        logging.getLogger("asvadv").warning(note)
    for module in parts_of(model := loaded.model):
        with suppress(NotImplementedError):  # a torch.export program has its mode built in
            module.eval()
    return model


def _adapted(
    loaded: LoadedModel, task: str | None, output: str | int | None, rate: int, bonafide: int | None
) -> LoadedModel:
    model, notes, threshold = loaded.model, loaded.notes, loaded.threshold
    if isinstance(model, Adapter) and (output, bonafide, loaded.classes, loaded.score, rate) == (
        None,
        None,
        None,
        None,
        SAMPLE_RATE,
    ):
        return loaded
    owner = getattr(model, "__self__", model)
    classes = _transformers_classes(owner, task) if loaded.classes is None else loaded.classes
    if task is None and (bonafide is not None or bonafide_among(classes or []) is not None):
        task = "cm"
    if task == "cm" and bonafide is not None:
        notes.append(f"Class {bonafide} is bona fide, as given.")
    elif task == "cm" and classes is not None:
        bonafide = settle_order(classes, notes)
    threshold = -threshold if threshold and bonafide == 0 else threshold
    score = loaded.score or getattr(owner, "score_embeddings", None)
    score = score if task in ("asv", None) else None
    takes_pairs = task in ("asv", None) and score is None and takes_two_recordings(model)
    if takes_pairs or score is not None:
        notes.append("The model scores the trials itself, so its scores are not cosines.")
    elif task == "asv" and callable(getattr(owner, "score", None)):
        notes.append(
            "The trials were scored by the cosine, and not by the model's method 'score'. To have "
            "a method score embeddings, name it score_embeddings."
        )
    is_plain = type(model).__module__.startswith("asvadv.models.")
    if not is_plain or rate != SAMPLE_RATE or (output, bonafide, score) != (None, None, None):
        wanted = "scores" if takes_pairs else {"asv": "embeddings", None: None}.get(task, "logits")
        is_binary = task == "cm" and (bonafide or 0) < 2 and len(classes or ()) <= 2
        choice = OutputChoice(wanted, 2 if is_binary else math.inf, output, notes)
        kind = PairAdapter if takes_pairs else PaddedAdapter if length_argument(model) else Adapter
        model = kind(model, choice, rate, bonafide, score)
    classes = list(CM_CLASSES) if task == "cm" and classes else classes or None
    return replace(
        loaded, model=model, classes=classes, threshold=threshold, sample_rate=None, score=None
    )


def _transformers_classes(model: Any, task: str | None) -> list[str] | None:
    """Of a countermeasure that a factory took straight from transformers."""
    names = getattr(getattr(model, "config", None), "id2label", None) if task == "cm" else None
    return [str(names[number]) for number in sorted(names)] if isinstance(names, dict) else None


def _model_rate(loaded: LoadedModel, given: int | None) -> int:
    if given and loaded.sample_rate and given != loaded.sample_rate:
        raise AsvadvError(f"--sample-rate {given}: this model takes {loaded.sample_rate} Hz")
    attribute = getattr(getattr(loaded.model, "__self__", loaded.model), "sample_rate", None)
    own = loaded.sample_rate or (attribute if isinstance(attribute, Real) else None)
    rate = _checked(given or own or SAMPLE_RATE, "the model's sample_rate")
    if rate != SAMPLE_RATE:
        loaded.notes.append(
            f"The model takes audio at {rate} Hz, so it was resampled on the way in. The attacks "
            "and their budgets are at 16 kHz."
            + " If it resamples by itself, give --sample-rate 16000."
            * (not given and not loaded.sample_rate)
        )
    return rate


def _checked(rate: Any, origin: str) -> int:
    if not (isinstance(rate, Real) and _MIN_RATE <= float(rate) <= _MAX_RATE and rate % 1 == 0):
        raise AsvadvError(
            f"{origin} is {rate!r}: give --sample-rate as whole Hz, {_MIN_RATE} to {_MAX_RATE}"
        )
    return int(float(rate))


def _described(given: Any, model: Any, name: str) -> str:
    """With no absolute path, since a report is handed on."""
    kind = getattr(model, "__name__", type(model).__name__)
    if not isinstance(given, str):
        return "a function" if kind == "<lambda>" else kind
    loader, _, place = given.partition("=")
    if loader not in plugins.built_in("loaders"):
        return os.path.basename(loader)
    short = os.path.basename(os.path.abspath(place)) if os.path.exists(place) else place
    kinds = {"speechbrain": "SpeechBrain model", "experiment": name}
    return f"{kinds.get(loader, loader)} ({short})"
