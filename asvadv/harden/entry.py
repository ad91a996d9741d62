"""The function ``harden``: from its arguments to a trained model, and from that to a report."""

import math
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch

from asvadv.audit import audit
from asvadv.audit.attacker.tuning import AUTO
from asvadv.audit.entry import check_apart, check_speed
from asvadv.corpora.reading import Reading
from asvadv.data import DataDir
from asvadv.data.class_list import read_labels
from asvadv.devices import disable_tf32, keep_freed_memory, restoring_torch_state
from asvadv.errors import AsvadvError
from asvadv.files import PathLike, read_json
from asvadv.harden.comparing import FOLDERS, HARDENED, ORIGINAL, compare, in_own_options
from asvadv.harden.processes import is_first, working_together
from asvadv.harden.run import Hardening
from asvadv.harden.training import Method
from asvadv.report.page import write_page
from asvadv.report.results import RESULTS_FILE, Results

_CROP_SECONDS = {"asv": 1.5, "sid": 2.0, "cm": 4.0}
_MIN_AUDIT_MINUTES = 1.0


def harden(
    model: Any,
    data: PathLike | DataDir,
    *,
    task: str,
    eps: float,
    out: PathLike,
    minutes: float | None = None,
    updates: int | None = None,
    dev: PathLike | DataDir | None = None,
    test: PathLike | DataDir | None = None,
    noise: float = 0.0,
    floor: float = 2.0,
    lr: float = 2e-4,
    batch_size: int = 8,
    crop_seconds: float | None = None,
    attack_steps: int = 2,
    max_samples: int | None = 100,
    max_seconds: float | None = None,
    whole_enrolments: bool = False,
    quick: bool = False,
    audit_minutes: float | None = None,
    precision: str = AUTO,
    seed: int = 0,
    device: str | None = None,
    progress: bool = True,
    system: str | None = None,
    labels: PathLike | Sequence[str] | None = None,
    output: str | int | None = None,
    sample_rate: int | None = None,
    bonafide_class: int | None = None,
    dev_protocol: PathLike | None = None,
    dev_trials: PathLike | None = None,
    test_protocol: PathLike | None = None,
    test_trials: PathLike | None = None,
    **reading: Any,
) -> dict[str, Any]:
    """Fine-tune a copy of a model against attacks, fill ``out``, and return its results.json.

    The arguments are the options of ``asvadv harden``; ``model`` and ``data`` are as for ``audit``,
    and ``reading`` takes that function's ``protocol``, ``speaker_level`` and the like. ``eps`` is
    the L-inf budget, where full scale is 1. ``out`` is then a source for ``load_model``. The same
    call goes on with a run that was interrupted.

    Example
    -------
    >>> from asvadv import load_model
    >>> from asvadv.data import write_audio
    >>> from asvadv.models import SpeakerCNN
    >>> folder = getfixture("tmp_path")
    >>> for name in "ann/1", "ann/2", "bob/1", "bob/2":
    ...     write_audio(folder / "data" / f"{name}.wav", 0.1 * torch.randn(4000).numpy())
    >>> results = harden(SpeakerCNN(2), folder / "data", task="sid", eps=0.002, updates=1,
    ...                  out=folder / "new", crop_seconds=0.25, quick=True, progress=False)
    >>> load_model(folder / "new")(torch.randn(1, 8000)).shape
    torch.Size([1, 2])
    """
    if task not in _CROP_SECONDS:
        raise AsvadvError(f"--task must be sid, cm or asv, not {task!r}")
    if labels is not None and task != "sid":
        raise AsvadvError("--labels orders the speakers of --task sid; other tasks take none")
    if task == "sid" and (dev is not None or dev_protocol or dev_trials):
        raise AsvadvError("an identifier has no threshold, and so takes no --dev")
    if max_samples is not None and max_samples < 2:
        raise AsvadvError("--max-samples must be 2 or more")
    for flag, limit in ("--max-seconds", max_seconds), ("--audit-minutes", audit_minutes):
        if limit is not None and not limit > 0:
            raise AsvadvError(f"{flag} must be above 0, not {limit}")
    check_speed(minutes, precision)
    seconds, out = _CROP_SECONDS[task] if crop_seconds is None else crop_seconds, Path(out)
    method = Method(
        float(eps), floor, minutes, updates, lr, batch_size, seconds, attack_steps, noise, seed
    )
    form = {"system": system, "output": output}
    form |= {"sample_rate": sample_rate, "bonafide_class": bonafide_class}
    how = Reading(**reading)
    sources = {"data": (data, how)}
    for name, (given, *lists) in {
        "dev": (dev, dev_protocol, dev_trials),
        "test": (test, test_protocol, test_trials),
    }.items():
        if given is not None or any(lists):
            own = how.for_dev(lists[0], lists[1], None, None, f"--{name}-")
            sources[name] = data if given is None else given, own
    for given, _ in sources.values():
        check_apart(given, out)
    classes = read_labels(Path(labels)) if isinstance(labels, str | os.PathLike) else labels
    cuts = {"max_seconds": max_seconds, "whole_enrolments": whole_enrolments}
    say = partial(print, file=sys.stderr, flush=True) if progress and is_first() else None
    with restoring_torch_state(), ExitStack() as stack:
        torch.manual_seed(seed)
        keep_freed_memory()
        torch.set_flush_denormal(True)
        run = Hardening(task, method, out, cuts, say)
        run.load(model, form, device)
        stack.enter_context(run.original_held())
        disable_tf32()
        with working_together(out, run.device):
            run.read(sources, classes)
            run.train(precision)
        if audit_minutes is None and minutes:
            audit_minutes = max(_MIN_AUDIT_MINUTES, minutes)
        options: dict[str, Any] = {"max_samples": max_samples, **cuts}
        options |= {"minutes": None if audit_minutes == math.inf else audit_minutes}
        options |= {"quick": quick, "seed": seed, "precision": precision, "progress": progress}
        audits = {name: _audit(run, name, options) for name in (ORIGINAL, HARDENED)}
        results = compare(run.task, audits, run.price(), run.facts(), run.warnings())
    results.write(out)
    write_page(out / "report.html", {out: results})
    return read_json(out / RESULTS_FILE, sys.maxsize)


def _audit(run: Hardening, name: str, options: dict[str, Any]) -> Results:
    folder, system = run.out / FOLDERS[name], run.systems[name]
    run.say(f"Auditing the {name} model")
    try:
        audit(
            run.loaded(name),
            run.sets.test,
            task=run.name,
            out=folder,
            eps=run.method.eps,
            labels=run.classes,
            threshold=system.threshold if system.binary else None,
            certify=run.method.noise or None,
            **options,
        )
    except AsvadvError as error:
        cause = in_own_options(str(error))
        raise AsvadvError(
            f"{run.out} holds the hardened model, but the audit of the {name} one failed: {cause}"
        ) from error
    return Results.read(folder)
