"""An audit from its arguments to its report."""

import math
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import nn
from tqdm import tqdm

from asvadv.attacks.freeze import frozen
from asvadv.audit import subject
from asvadv.audit.budgets import Amounts, Level, levels
from asvadv.audit.evidence import Evidence
from asvadv.audit.figures import tabulate
from asvadv.audit.items import TASKS, Item, Labels, read_items
from asvadv.audit.journal import Journal, taken
from asvadv.audit.sources import Source, load_source
from asvadv.audit.subject import Reader
from asvadv.audit.transforms import Transform
from asvadv.corpora.sampling import spread
from asvadv.data import DataDir
from asvadv.errors import AsvadvError, first_line, suggest
from asvadv.evaluation import trust
from asvadv.evaluation.ensemble import Ensemble
from asvadv.evaluation.findings import Finding, attacked
from asvadv.evaluation.outcomes import NO_DEFENSE, budget_warnings
from asvadv.evaluation.targets import Cascaded, Guarded, Target
from asvadv.experiment.record import digest_folder
from asvadv.files import PathLike, read_json
from asvadv.report.page import write_page
from asvadv.report.results import RESULTS_FILE, Results

_QUICK = Ensemble(steps=20, restarts=0, rivals=1, queries=100, draws=4)
_TITLES = {"sid": "speaker identifier", "cm": "countermeasure", "asv": "speaker verifier"}
_PROBED_SAMPLES, _GROWN_SAMPLES = 5, 4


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
    eps, snr_db : number or list
        Budgets in L-inf, where full scale is 1; or the least signal-to-noise ratios, in dB.
    defenses, detector
        Names, factories or modules that keep the shape ``(batch, samples)``.

    Example
    -------
    >>> from asvadv.data import Utterance, write_audio
    >>> folder = getfixture("tmp_path")
    >>> for name, level in ("ann", -0.01), ("bob", 0.1):
    ...     write_audio(folder / name / "1.wav", torch.full((800,), level).numpy())
    >>> results = audit(lambda wavs: wavs.mean(1), folder, task="sid", eps=0.02,
    ...                 out=folder / ".audit", quick=True, progress=False)
    >>> [(row["attack"], row["value"]) for row in results["rows"][:2]]
    [('none', 100.0), ('worst_case', 50.0)]
    """
    _check(task, threshold, max_samples, max_seconds, seed)
    budgets, out = levels(eps, snr_db), Path(out)
    with taken(out), torch.random.fork_rng(range(torch.cuda.device_count())):
        torch.manual_seed(seed)
        source = load_source(model, task, system)
        classes = source.classes if labels is None else labels
        items = read_items(data, task, classes, allow_pipes, seed).at_most(max_samples, seed)
        place = _place(source.model, device)
        probe = torch.from_numpy(items.data.load_audio(items.listed[0].utterance))[None].to(place)
        guards = [
            Transform(d, probe) for d in ([defenses] if isinstance(defenses, str) else defenses)
        ]
        watcher = None if detector is None else Transform(detector, probe)
        built = subject.build_system(source.model, task, guards, watcher)
        reader = Reader(items, built, place, max_seconds, seed)
        run = _Run(task, source, built, reader, _QUICK if quick else Ensemble(), seed, progress)
        with frozen(built):
            run.describe(data, guards, watcher, classes is not None)
            if dev is not None:
                held_out = read_items(dev, task, classes or _names(run), allow_pipes, seed)
                reader = Reader(held_out, built, place, max_seconds, seed)
            run.calibrate(reader, threshold, fpr)
            results = run.attack(budgets, out)
        results.write(out)
        write_page(out / "report.html", {out: results})
    return read_json(out / RESULTS_FILE, sys.maxsize)


@dataclass
class _Run:
    task: str
    source: Source
    system: nn.Module
    reader: Reader
    ensemble: Ensemble
    seed: int
    progress: bool
    outputs: int = 2
    about: dict[str, Any] = field(default_factory=dict)
    sentences: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    doubts: list[trust.Doubt] = field(default_factory=list)

    def describe(
        self, data: Any, guards: Sequence[Transform], watcher: Transform | None, ordered: bool
    ) -> None:
        """Note what is audited, and look at the model's outputs."""
        names = [guard.name for guard in guards] + ([f"{watcher.name} detector"] if watcher else [])
        self.about = {"system": self.source.name, "defense": " + ".join(names) or NO_DEFENSE}
        items, kind = self.reader.items, "trials" if self.task == "asv" else "utterances"
        origin = "" if isinstance(data, DataDir) else f" of {Path(data).resolve().name}"
        self.sentences.append(f"{len(items.listed)} {kind}{origin}{items.note}")
        self.warnings += [
            f"'{each.name}' has no gradient, so the attacks took the identity's (BPDA). That "
            "suits a transform that keeps the waveform, and not one that replaces its phase."
            for each in (*guards, watcher)
            if each and each.bypassed
        ]
        if self.ensemble == _QUICK:
            self.warnings.append("This is a quick audit: the full one may leave less accuracy.")
        if isinstance(self.system, Guarded) and self.task != "asv":
            self.outputs, doubt = subject.inspect_outputs(self.system, self.reader, self.task)
            self.doubts.append(doubt)
        if self.outputs > len(items.classes):
            self.warnings.append(
                f"The model has {self.outputs} classes, and "
                f"{'the labels name' if ordered else 'the data has'} {len(items.classes)} "
                "speakers, which were taken for the first ones: is the label order right?"
            )

    def calibrate(self, clean: Reader, threshold: float | None, fpr: float) -> None:
        """Set the thresholds that are needed and not given, on ``clean``."""
        system, is_dev = self.system, clean is not self.reader
        if not isinstance(system, Guarded):
            if threshold is not None or is_dev:
                raise AsvadvError("a cascade has its own thresholds, and takes no others")
            return
        where, set_here = "the development data" if is_dev else "the audited data", []
        if self.task != "sid":
            known = self.source.threshold
            known = 0.0 if self.task == "cm" and self.outputs == 2 else known
            if threshold is not None:
                system.threshold, origin = threshold, "as given"
            elif known is not None and not is_dev:
                system.threshold, origin = known, "the model's own"
            else:
                system.threshold = subject.equal_error_threshold(system, clean, self.seed)
                origin = f"set at the clean EER of {where}"
                set_here.append("threshold")
            self.about["threshold"] = system.threshold
            self.sentences.append(f"Scores above {system.threshold:.6g} are accepted: {origin}")
        if system.detector is not None:
            system.most_distance = subject.detector_threshold(system, clean, fpr, self.seed)
            self.about["detector_threshold"] = system.most_distance
            self.sentences.append(
                f"The detector flags distances above {system.most_distance:.6g}: "
                f"{100 * fpr:g} % of {where} when clean"
            )
            set_here.append("detector's threshold")
        if set_here and not is_dev:
            self.warnings.append(
                f"The {' and the '.join(set_here)} came from the audited samples themselves, "
                "which flatters the clean figures. Give other data with --dev."
            )

    def attack(self, budgets: Sequence[Level], out: Path) -> Results:
        reader, evidence = self.reader, Evidence(out, self.reader, self.task)
        gates = 2 if isinstance(self.system, Cascaded) else int(self.system.detector is not None)
        accepts = self.task != "sid"
        target = Target(self.system, gates, accepts, accepts and not gates, seed=self.seed)
        digest, order = subject.survey(target, reader)
        target = target.probed(map(reader.sample, spread(order, _PROBED_SAMPLES)))
        settings = {
            **self.about,
            "task": self.task,
            "budgets": [level.folder_name for level in budgets],
            "ensemble": asdict(self.ensemble),
            "seed": self.seed,
            "weights_and_audio": digest,
            "code": self.source.file and digest_folder(self.source.file, contents=True),
        }
        by_key, by_eps = {item.key: item for item in order}, {b.limit.eps: b for b in budgets}

        def holds(found: list[Finding]) -> bool:
            whole = all(evidence.path(by_eps[f.eps], f.key).is_file() for f in found)
            return whole and _repeats(target, reader, by_key, spread(found, _PROBED_SAMPLES))

        journal = Journal(out, settings, holds)
        if journal.superseded and self.progress:
            print(f"Another audit was in {out}; it is now in {journal.superseded}", file=sys.stderr)
        done = {each.key for each in journal.found}
        samples = (reader.sample(item) for item in order if item.key not in done)
        with self._bar(len(order), len(done)) as bar:
            for batch in attacked(target, self.ensemble, samples, [b.limit for b in budgets]):
                for finding, inputs in batch:
                    evidence.save(by_eps[finding.eps], finding.key, inputs["audio"])
                journal.add(finding for finding, _ in batch)
                bar.update(len(batch) // len(budgets))
        found = {b: sorted(f for f in journal.found if f.eps == b.limit.eps) for b in budgets}
        results = self._results(target, found, by_key)
        for level, each in found.items():
            evidence.finish(level)
            results.examples += evidence.examples(self.source.name, level, each)
        return results

    def _results(
        self, target: Target, found: dict[Level, list[Finding]], items: dict[str, Item]
    ) -> Results:
        classes, (largest, last) = max(2, self.outputs), list(found.items())[-1]
        left = spread([each.key for each in last if each.survives], _GROWN_SAMPLES)
        survivors = [self.reader.sample(items[key]) for key in left]
        doubts = [
            trust.chance_doubt(target, last, classes),
            *self.doubts,
            trust.randomness_doubt(target),
            *trust.attack_doubts(last),
            trust.growth_doubt(target, self.ensemble, survivors, largest.limit),
        ]
        attacks = self.ensemble.names(target, classes)
        results = tabulate(self.task, self.about, found, attacks, gated=bool(target.gates))
        results.title = f"Audit of a {_TITLES[self.task]}"
        results.data = ". ".join(self.sentences)
        results.checks = [doubt.as_check(self.source.name) for doubt in doubts]
        results.warnings = [doubt.warning for doubt in doubts if doubt.warning] + self.warnings
        results.warnings += budget_warnings(b.limit.eps for b in found if b.snr_db is None)
        return results

    def _bar(self, total: int, done: int) -> tqdm:
        pause = 0.2 if sys.stderr.isatty() else 30  # a log needs few lines
        options = {"unit": "sample", "smoothing": 0, "mininterval": pause, "maxinterval": pause}
        return tqdm(desc="audit", total=total, initial=done, disable=not self.progress, **options)


def _names(run: _Run) -> list[str] | None:
    return run.reader.items.classes if run.task == "sid" else None


def _repeats(target: Target, reader: Reader, items: dict[str, Item], found: list[Finding]) -> bool:
    """Weights that a function hides are in no digest, but they show in its scores."""
    for each in [] if target.random else found:
        sample = reader.sample(items[each.key])
        first, second = target.outputs(sample.key, sample.inputs)[0, :2].tolist()
        if abs(second - first - each.clean_score) > 2e-3 * target.scale:
            return False
    return True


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


def _place(model: Any, device: str | None) -> torch.device:
    """Where the model computes: where it is, unless ``device`` moves it."""
    is_module = isinstance(model, nn.Module)
    if device is None:
        tensors = [*model.parameters(), *model.buffers()] if is_module else []
        return tensors[0].device if tensors else torch.device("cpu")
    if device == "auto":
        device = "cuda" if is_module and torch.cuda.is_available() else "cpu"
    try:
        place = torch.empty(0, device=device).device
    except (AssertionError, RuntimeError) as error:
        raise AsvadvError(f"the device '{device}' cannot be used: {first_line(error)}") from error
    if is_module:
        model.to(place)
    return place
