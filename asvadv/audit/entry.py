"""The function ``audit``: from its arguments to a system, and from that to a report."""

import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

from asvadv.attacks.freeze import frozen
from asvadv.audit import subject
from asvadv.audit.budgets import Amounts, levels
from asvadv.audit.items import TASKS, Labels, read_items
from asvadv.audit.journal import OWN_FILES, taken
from asvadv.audit.run import QUICK, Run
from asvadv.audit.sources import load_source
from asvadv.audit.subject import Reader
from asvadv.audit.transforms import Transform
from asvadv.corpora.reading import Reading
from asvadv.data import DataDir
from asvadv.devices import disable_tf32, restoring_torch_state, usable_gpus
from asvadv.errors import AsvadvError, first_line, suggest
from asvadv.evaluation.ensemble import Ensemble
from asvadv.files import PathLike, read_json
from asvadv.report.page import write_page
from asvadv.report.results import RESULTS_FILE


def audit(
    model: Any,
    data: PathLike | DataDir,
    *,
    task: str,
    out: PathLike,
    eps: Amounts = None,
    snr_db: Amounts = None,
    system: str | None = None,
    labels: Labels = None,
    threshold: float | None = None,
    dev: PathLike | DataDir | None = None,
    defenses: Sequence[Any] = (),
    detector: Any = None,
    fpr: float = 0.05,
    max_samples: int | None = None,
    max_seconds: float | None = None,
    quick: bool = False,
    seed: int = 0,
    device: str | None = None,
    allow_pipes: bool = False,
    progress: bool = True,
    protocol: PathLike | None = None,
    trials: PathLike | None = None,
    enrolments: PathLike | Sequence[PathLike] = (),
    subset: str | None = None,
    label_column: str | None = None,
    bonafide_label: str | None = None,
    speaker_level: int | None = None,
    audio_root: PathLike | None = None,
    dev_protocol: PathLike | None = None,
    dev_trials: PathLike | None = None,
    dev_subset: str | None = None,
    dev_speaker_level: int | None = None,
) -> dict[str, Any]:
    """Attack a model with the whole ensemble, fill the folder ``out``, and return its results.json.

    The arguments are the options of ``asvadv audit``. The model is left as it was, unless
    ``device`` moves it.

    Arguments
    ---------
    model : module, function, or what ``--model`` takes
        From ``(batch, samples)`` floats at 16 kHz to ``(batch, speakers)`` logits for the task
        ``"sid"``; to one score, or two logits with bona fide second, for ``"cm"``; or to
        ``(batch, dims)`` embeddings for ``"asv"``.
    data, dev : path or DataDir
        A data dir, a folder of audio or a manifest. ``protocol``, ``trials`` and the like say how
        to read it; with a list or a subset of its own, ``dev`` is by default ``data``.
    eps, snr_db : number or list
        Budgets in L-inf, where full scale is 1; or the least signal-to-noise ratios, in dB.
    defenses, detector
        Names, factories or modules that keep the shape ``(batch, samples)``.

    Example
    -------
    >>> from asvadv.data import write_audio
    >>> folder = getfixture("tmp_path")
    >>> for name, level in ("ann", -0.01), ("bob", 0.1):
    ...     write_audio(folder / "data" / name / "1.wav", torch.full((800,), level).numpy())
    >>> results = audit(lambda wavs: wavs.mean(1), folder / "data", task="sid", eps=0.02,
    ...                 out=folder / "audit", quick=True, progress=False)
    >>> [(row["attack"], row["value"]) for row in results["rows"][:2]]
    [('none', 100.0), ('worst_case', 50.0)]
    """
    _check(task, threshold, max_samples, max_seconds, seed)
    budgets, out = levels(eps, snr_db), Path(out)
    reading = Reading(
        protocol,
        trials,
        enrolments,
        subset,
        label_column,
        bonafide_label,
        speaker_level,
        audio_root,
        allow_pipes,
    )
    dev_reading = reading.for_dev(dev_protocol, dev_trials, dev_subset, dev_speaker_level)
    if dev is None and (dev_protocol or dev_trials or dev_subset):
        dev = data
    for folder in data, dev:
        _check_apart(folder, out)
    with taken(out), restoring_torch_state():
        torch.manual_seed(seed)
        source = load_source(model, task, system)
        classes = source.classes if labels is None else labels
        items = read_items(data, task, classes, reading, seed).at_most(max_samples, seed)
        place = _place(source.model, device)
        probe = torch.from_numpy(items.data.load_audio(items.listed[0].utterance))[None].to(place)
        guards = [
            Transform(d, probe) for d in ([defenses] if isinstance(defenses, str) else defenses)
        ]
        watcher = None if detector is None else Transform(detector, probe)
        built = subject.build_system(source.model, task, guards, watcher)
        reader = Reader(items, built, place, max_seconds, seed)
        run = Run(task, source, built, reader, QUICK if quick else Ensemble(), seed, progress)
        disable_tf32()  # only now, since loading a model or a defence may import SpeechBrain
        with frozen(built):
            run.describe(data, guards, watcher, classes is not None)
            if dev is not None:
                held_out = read_items(
                    dev, task, items.classes if task == "sid" else None, dev_reading, seed
                )
                run.sentences.append(f"For development: {held_out.corpus.description}")
                run.warnings += [f"Development data: {note}" for note in held_out.corpus.notes()]
                reader = Reader(held_out, built, place, max_seconds, seed)
            run.calibrate(reader, threshold, fpr)
            results = run.attack(budgets, out)
        results.write(out)
        write_page(out / "report.html", {out: results})
    return read_json(out / RESULTS_FILE, sys.maxsize)


def _check(
    task: str, threshold: float | None, max_samples: int | None, seconds: float | None, seed: int
) -> None:
    if task not in TASKS:
        raise AsvadvError(f"there is no task '{task}'; {suggest(task, TASKS)}")
    if threshold is not None and (task == "sid" or not math.isfinite(threshold)):
        raise AsvadvError("--threshold must be a finite number, and is for cm and asv alone")
    if (max_samples is not None and max_samples < 2) or seed < 0:
        raise AsvadvError("--max-samples must be 2 or more, and --seed 0 or more")
    if seconds is not None and not 0 < seconds < math.inf:
        raise AsvadvError(f"--max-seconds must be above 0, not {seconds}")


def _check_apart(data: PathLike | DataDir | None, out: Path) -> None:
    """An audit must neither move its own data away, nor find its own audio there next time."""
    if data is None or isinstance(data, DataDir):
        return
    folder, out = Path(data).resolve(), out.resolve()
    is_searched = out.is_relative_to(folder) and not (folder / "wav.scp").exists()
    if is_searched or any(folder.is_relative_to(out / name) for name in OWN_FILES):
        raise AsvadvError(f"{out}: overlaps with the data in {folder}; use another --out")


def _place(model: Any, device: str | None) -> torch.device:
    """Where the model computes: where it is, unless ``device`` moves it."""
    owner = getattr(model, "__self__", model)  # of a method, such as SpeechBrain's encode_batch
    is_module = isinstance(owner, nn.Module)
    if device is None:
        tensors = [*owner.parameters(), *owner.buffers()] if is_module else []
        return tensors[0].device if tensors else torch.device("cpu")
    if device == "auto":
        device = "cuda" if is_module and usable_gpus() else "cpu"
    try:
        place = torch.empty(0, device=device).device
    except (AssertionError, RuntimeError) as error:
        raise AsvadvError(f"the device '{device}' cannot be used: {first_line(error)}") from error
    for module in owner.to(place).modules() if is_module else ():
        # SpeechBrain's interfaces send their inputs to a device that ``to`` does not change.
        if "mods" in module._modules and "device" in vars(module):
            vars(module).update(device=str(place), device_type=place.type)
    return place
