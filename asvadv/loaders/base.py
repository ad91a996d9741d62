"""Choosing the loader for a source."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from asvadv import plugins
from asvadv.defenses.cascade import CASCADE_FILE
from asvadv.errors import AsvadvError
from asvadv.experiment.record import RECORD_FILE, SETTINGS_FILE


@dataclass
class LoadedModel:
    """What a loader may return in place of a bare module.

    ``model`` takes ``(batch, samples)`` at 16 kHz. ``classes`` name its logits in order, and scores
    above ``threshold`` are accepted.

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


def load(
    source: Any,
    task: str,
    system: str | None = None,
    *,
    output: str | int | None = None,
    sample_rate: int | None = None,
    bonafide_class: int | None = None,
) -> LoadedModel:
    """``source`` is a model, ``LOADER=SOURCE``, a user's function, or a folder of a known kind."""
    given = _explicit(str(source)) if isinstance(source, str | os.PathLike) else source
    if system and not str(given).startswith("experiment="):
        raise AsvadvError("--system chooses within an experiment directory, and --model is none")
    made = plugins.build("loaders", given, task=task, system=system)[1]
    loaded = made if isinstance(made, LoadedModel) else LoadedModel(made)
    if not callable(loaded.model):
        raise AsvadvError(f"{source}: must return a module, not {type(loaded.model).__name__}")
    return loaded


def _explicit(source: str) -> str:
    """With the name of its loader in front, where it needs one."""
    path = Path(source)
    if (path / SETTINGS_FILE).is_file() and (
        (path / "train").is_dir() or (path / RECORD_FILE).is_file()
    ):
        return f"experiment={source}"
    if (path / CASCADE_FILE).is_file():
        return f"cascade={source}"
    if not path.exists() and (plugins.is_users(source) or "=" in source):
        return source
    if path.suffix == ".py" or path.is_file():
        raise AsvadvError(f"{source}: name a function that returns the model, as in model.py:load")
    if path.is_dir() and not (path / "hyperparams.yaml").is_file():
        raise AsvadvError(
            f"{path}: is no experiment directory, no cascade, and has no hyperparams.yaml"
        )
    return f"speechbrain={source}"
