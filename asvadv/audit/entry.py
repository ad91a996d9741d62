"""The function ``audit``: from its arguments to a system, and from that to a report."""

import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

from asvadv import plugins
from asvadv.attacks.freeze import frozen
from asvadv.attacks.passes import HALF_PRECISIONS
from asvadv.audit.attacker.budgets import Amounts, at_budgets, is_curve
from asvadv.audit.attacker.controls import Controls
from asvadv.audit.attacker.fitting import fit_threats
from asvadv.audit.attacker.means import Means
from asvadv.audit.attacker.tuning import AUTO
from asvadv.audit.certifying import DEFAULT_DRAWS, Smoothing, write_certificates
from asvadv.audit.conclusions.concluding import conclude
from asvadv.audit.crew import Crew, local_rank
from asvadv.audit.journal import CERTIFICATES_FILE, OWN_FILES, has_findings, refuse_strangers
from asvadv.audit.listening import write_data_dirs
from asvadv.audit.progress import Progress
from asvadv.audit.run import ALL_SCORES, EER_SCORES, NO_SCORES, Attacks, open_journal
from asvadv.audit.setup import Audit
from asvadv.audit.systems import build_system
from asvadv.audit.thresholds import Known, set_thresholds
from asvadv.corpora.reading import Reading
from asvadv.data import DataDir
from asvadv.data.class_list import read_labels
from asvadv.devices import disable_tf32, keep_freed_memory, restoring_torch_state
from asvadv.errors import AsvadvError
from asvadv.evaluation.evaluate import Run
from asvadv.evaluation.metrics import decisions, detection, find_metric, tandem
from asvadv.evaluation.metrics.scores import eer_pct
from asvadv.evaluation.suite.traits import FULL_PRECISION
from asvadv.experiment.parts import digest_of
from asvadv.experiment.record import digest_folder
from asvadv.files import PathLike, read_json
from asvadv.loaders.base import load
from asvadv.models.pretrained import place_model
from asvadv.plugins import listed
from asvadv.report.page import write_page
from asvadv.report.results import RESULTS_FILE
from asvadv.tasks import Task
from asvadv.threats.base import build_threat
from asvadv.user_code import fingerprint

_CERTIFYING_SHARE = 0.4  # of the time that is left, if it is limited
_ON_DECISIONS = decisions.__name__, detection.__name__, tandem.__name__


def audit(
    model: Any,
    data: PathLike | DataDir,
    *,
    task: str | Task,
    out: PathLike,
    eps: Amounts = None,
    snr_db: Amounts = None,
    system: str | None = None,
    labels: PathLike | Sequence[str] | None = None,
    threshold: float | None = None,
    dev: PathLike | DataDir | None = None,
    defenses: Sequence[Any] = (),
    detector: Any = None,
    fpr: float = 0.05,
    max_samples: int | None = None,
    max_seconds: float | None = None,
    whole_enrolments: bool = False,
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
    attacks: Sequence[Any] | Mapping[str, Any] = (),
    channels: Sequence[Any] = (),
    threat: Any = None,
    metrics: Sequence[Any] = (),
    output: str | int | None = None,
    sample_rate: int | None = None,
    bonafide_class: int | None = None,
    clean_only: bool = False,
    minutes: float | None = None,
    precision: str = AUTO,
    certify: float | None = None,
    certify_draws: int | None = None,
    queries: int | None = None,
    surrogates: Any = (),
    cm: Any = None,
    cm_threshold: float | None = None,
    cm_system: str | None = None,
) -> dict[str, Any]:
    """Attack a model with the attack suite, fill the folder ``out``, and return its results.json.

    The arguments are the options of ``asvadv audit``. The model is left as it was, unless
    ``device`` moves it. Processes that torchrun or Slurm start share the work, if each makes the
    same call.

    Arguments
    ---------
    model : module, function, or what ``--model`` takes
        From ``(batch, samples)`` floats at 16 kHz to ``(batch, speakers)`` logits for the task
        ``"sid"``; to one score, or two logits with bona fide second, for ``"cm"``; or to
        ``(batch, dims)`` embeddings for ``"asv"``. ``docs/models.md`` has the other forms, and
        ``output``, ``sample_rate`` and ``bonafide_class``.
    data, dev : path or DataDir
        A data dir, a folder of audio or a manifest. ``protocol``, ``trials`` and the like say how
        to read it. ``data`` is attacked, and ``dev`` sets the thresholds. If ``dev_protocol``,
        ``dev_trials`` or ``dev_subset`` is given, ``dev`` is by default ``data``.
    eps, snr_db : number or list
        Budgets in L-inf, where full scale is 1; or the least signal-to-noise ratios, in dB.
        With neither, each example's smallest successful change is found.
    certify : float
        The deviation of the noise for a certified lower bound, where full scale is 1.
    queries, surrogates
        Either denies the attacker the model's gradient. ``queries`` lets each attack ask for so
        many scores of each example. ``surrogates`` are other models to attack in its place, each
        given as ``model`` is.
    cm
        For the task ``"sasv"``: the countermeasure in front of the verifier ``model``.
    channels, defenses, detector
        Names, ``FILE.py:FUNCTION``, or modules that keep the shape ``(batch, samples)``.
    task, attacks, threat, metrics
        Names, ``FILE.py:FUNCTION``, or the objects that ``docs/extending.md`` describes.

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
    (task_name, kind), out = plugins.build("tasks", task), Path(out)
    _check(kind, threshold, labels, max_samples, max_seconds, seed)
    _check_pair(kind, cm, cm_threshold, cm_system, max_samples)
    check_speed(minutes, precision)
    smoothing = _smoothing(certify, certify_draws, threat)
    rank = local_rank()
    shown = Progress(progress and not rank, minutes)
    threats = at_budgets(build_threat(None if clean_only else threat), eps, snr_db)
    if clean_only and not is_curve(threats[0]):
        raise AsvadvError("--clean-only runs no attack, and so takes no budget")
    if clean_only and has_findings(out):
        raise AsvadvError(f"{out}: holds an audit with attacks; give --clean-only another --out")
    if (curve := is_curve(threats[0])) and precision in HALF_PRECISIONS:
        raise AsvadvError(f"--precision {precision} needs a budget: a curve takes full precision")
    means = Means(threats, quick, attacks, queries, listed(surrogates))
    suite = means.suite()
    form = {"output": output, "sample_rate": sample_rate, "bonafide_class": bonafide_class}
    given_form: dict[str, Any] = {key: value for key, value in form.items() if value is not None}
    added = [each for each in map(find_metric, listed(metrics)) if each[0] not in kind.metrics]
    titles = {**kind.metrics, **dict.fromkeys(added, "")}
    lists = protocol, trials, enrolments, subset, label_column, bonafide_label
    reading = Reading(*lists, speaker_level, audio_root, allow_pipes)
    dev_reading = reading.for_dev(dev_protocol, dev_trials, dev_subset, dev_speaker_level)
    if dev is None and (dev_protocol or dev_trials or dev_subset):
        dev = data
    for folder in data, dev:
        check_apart(folder, out)
    refuse_strangers(out)
    crew = Crew(out, shown, shared=rank is not None)
    with crew.joined(), restoring_torch_state():
        torch.manual_seed(seed)
        keep_freed_memory()
        torch.set_flush_denormal(True)  # a confident model's gradients underflow, and that is slow
        is_pair, cm_form = kind.reads == "sasv", {}
        if is_pair:
            cm_form = {key: given_form.pop(key) for key in given_form.keys() & {"bonafide_class"}}
        models_task = "asv" if is_pair else kind.reads or task_name
        loaded = load(model, models_task, system, **given_form)
        classes = read_labels(Path(labels)) if isinstance(labels, str | Path) else labels
        classes, place = classes or loaded.classes, place_model(loaded.model, device, rank or 0)
        if front := load(cm, "cm", cm_system, **cm_form) if is_pair else None:
            place_model(front.model, str(place))
        run = Audit(kind, crew, shown, place, max_seconds, seed, whole_enrolments)
        run.read(data, reading, classes, max_samples)
        build_system(run, loaded, front, channels, defenses, detector)
        if dev is not None:
            run.read_dev(dev, dev_reading)
        others = means.load_surrogates(run, models_task)
        recorded: dict[str, Any] = {"task": task_name, "code": _digest(model), **given_form}
        recorded["defenses"] = [_digest(each) for each in (*listed(defenses), detector)]
        recorded |= {"cm": [_digest(cm), cm_form]} if is_pair else {}
        if not means.white_box:
            recorded["surrogates"] = [*map(_digest, means.surrogates), *means.identity()]
        if texts := [*listed(channels), *listed(threat), *listed(attacks or None)]:
            parts = list(map(_digest, texts)), run.system.channel, suite.extra
            recorded["extensions"] = fingerprint([[t for t in texts if isinstance(t, str)], parts])
        disable_tf32()  # only now, since loading a model or a defence may import SpeechBrain
        with frozen(nn.ModuleList([run.system, others])):
            run.inspect(classes is not None)
            run.plan(recorded)
            of_cm = Known(cm_threshold, front.threshold if front else None)
            set_thresholds(run, Known(threshold, loaded.threshold), of_cm, fpr)
            run.survey()
            run.certify(smoothing, 1.0 if clean_only else _CERTIFYING_SHARE)
            run.probe(attacking=means.white_box and not clean_only)
            if suite.takes_gradients and not clean_only:
                run.tune(len(threats), FULL_PRECISION if curve else precision)
            suite = suite if clean_only else means.suited(suite, run)
            plan = Run([run.system], suite, [] if clean_only else threats, traits=run.traits)
            with shown.paused():
                fit_threats(run, plan)
            journal = open_journal(run, plan, suite, recorded)
            run.write_scores()
            # A single attack may take hours, so each of its passes looks at the clock.
            with run.system.register_forward_pre_hook(lambda *_: shown.tick()):
                found = Attacks(run, plan, suite, journal)
                found.run(NO_SCORES if curve else _scores_needed(run, titles))
                _report(run, plan, found, titles, quick)
    return read_json(out / RESULTS_FILE, sys.maxsize)


def _smoothing(sigma: float | None, draws: int | None, threat: Any) -> Smoothing | None:
    if sigma is None and draws is not None:
        raise AsvadvError("--certify-draws goes with --certify; give that too")
    if sigma is not None and threat is not None:
        raise AsvadvError(
            "--certify bounds a change that is added to the audio: it takes no --threat"
        )
    return None if sigma is None else Smoothing(sigma, DEFAULT_DRAWS if draws is None else draws)


def _scores_needed(run: Audit, metrics: Iterable[Any]) -> int:
    """Of a metric that is not ours, nothing is known."""
    if not run.system.binary or run.system.stages:
        return NO_SCORES
    functions = {find_metric(each)[1] for each in metrics}
    on_scores = {f for f in functions if getattr(f, "__module__", "") not in _ON_DECISIONS}
    return ALL_SCORES if on_scores - {eer_pct} else EER_SCORES if on_scores else NO_SCORES


def _report(run: Audit, plan: Run, found: Attacks, titles: Mapping[Any, str], quick: bool) -> None:
    """Of several processes the first writes it, and a later one only if it knows more."""
    run.score_edits(1.0)
    controls = Controls(run, plan, found.outcomes()).outcomes()
    if controls is None:
        run.facts["Cuts"].append("There was no time for the comparisons beside the attack")
    total, edited = len(run.examples.examples), min(map(len, run.edited.values()), default=math.inf)
    with run.crew.alone("report"):
        if not (outcomes := found.outcomes()) and plan.threats:
            raise AsvadvError("the time ran out before any attack had ended; give more --minutes")
        run.keep_only({each.key for each in outcomes or run.clean})
        is_complete = found.is_complete and min(len(run.clean), edited) == total
        is_complete &= controls is not None
        known = digest_of([outcomes, is_complete, controls, run.certificates])
        if run.crew.is_first_to(f"report {known}"):
            write_data_dirs(run, plan.threats)
            write_certificates(run.out / CERTIFICATES_FILE, run.certificates)
            cut = None if is_complete else found.cut_survivors()
            results = conclude(run, plan, outcomes, controls or [], titles, quick, cut)
            results.write(run.out)
            write_page(run.out / "report.html", {run.out: results})


def _digest(given: Any) -> str | None:
    """Of the file that a user's function is in."""
    file = plugins.source_file(given)
    return digest_folder(file, contents=True) if file else None


def _check(task: Any, threshold: Any, labels: Any, count: Any, seconds: Any, seed: int) -> None:
    if not isinstance(task, Task):
        raise AsvadvError(f"--task must give a Task, not a {type(task).__name__}")
    if threshold is not None and not (task.binary and math.isfinite(threshold)):
        raise AsvadvError("--threshold must be a finite number, and is for cm, asv and sasv alone")
    if labels is not None and task.reads in ("cm", "asv", "sasv"):
        raise AsvadvError("--labels orders the speakers of --task sid; other tasks take none")
    if (count is not None and count < 2) or seed < 0:
        raise AsvadvError("--max-samples must be 2 or more, and --seed 0 or more")
    if seconds is not None and not 0 < seconds < math.inf:
        raise AsvadvError(f"--max-seconds must be above 0, not {seconds}")


def _check_pair(task: Task, cm: Any, threshold: Any, system: Any, count: int | None) -> None:
    if task.reads == "sasv" and cm is None:
        raise AsvadvError("--task sasv needs the countermeasure too: give --cm")
    if task.reads == "sasv" and count is not None and count < 3:
        raise AsvadvError("--task sasv has three kinds of trial: --max-samples must be 3 or more")
    if task.reads != "sasv" and any(each is not None for each in (cm, threshold, system)):
        raise AsvadvError("--cm, --cm-threshold and --cm-system are for --task sasv alone")
    if threshold is not None and not math.isfinite(threshold):
        raise AsvadvError("--cm-threshold must be a finite number")


def check_speed(minutes: float | None, precision: str) -> None:
    if minutes is not None and not 0 < minutes < math.inf:
        raise AsvadvError(f"--minutes must be above 0, not {minutes}")
    if precision not in (AUTO, FULL_PRECISION, *HALF_PRECISIONS):
        raise AsvadvError(f"--precision must be auto, fp32, bf16 or fp16, not {precision!r}")


def check_apart(data: PathLike | DataDir | None, out: Path) -> None:
    """An audit must neither move its own data away, nor find its own audio there next time."""
    if data is None or isinstance(data, DataDir):
        return
    folder, out = Path(data).resolve(), out.resolve()
    is_searched = out.is_relative_to(folder) and not (folder / "wav.scp").exists()
    if is_searched or any(folder.is_relative_to(out / name) for name in OWN_FILES):
        raise AsvadvError(f"{out}: overlaps with the data in {folder}; use another --out")
