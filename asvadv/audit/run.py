"""The steps of an audit: look at the system, set its thresholds, and attack it."""

import os
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from torch import nn
from tqdm import tqdm

from asvadv.audit import subject
from asvadv.audit.budgets import Level
from asvadv.audit.evidence import Evidence
from asvadv.audit.figures import tabulate
from asvadv.audit.items import Item
from asvadv.audit.journal import Journal
from asvadv.audit.sources import Source
from asvadv.audit.subject import Reader
from asvadv.audit.transforms import Transform
from asvadv.corpora.sampling import spread
from asvadv.data import DataDir
from asvadv.errors import AsvadvError
from asvadv.evaluation import trust
from asvadv.evaluation.ensemble import Ensemble
from asvadv.evaluation.findings import Finding, attacked
from asvadv.evaluation.outcomes import NO_DEFENSE, budget_warnings
from asvadv.evaluation.targets import PROBED_SAMPLES, Cascaded, Guarded, Target
from asvadv.experiment.record import digest_folder
from asvadv.report.results import Results

QUICK = Ensemble(steps=20, restarts=0, rivals=1, queries=100, draws=4)
_TITLES = {"sid": "speaker identifier", "cm": "countermeasure", "asv": "speaker verifier"}
_GROWN_SAMPLES = 4


@dataclass
class Run:
    """Gathers what the report says as it goes. ``outputs`` counts the model's own."""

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
        self.sentences.append(f"Found {items.corpus.description}")
        self.warnings += [
            f"'{each.name}' has no gradient, so the attacks took the identity's (BPDA). That "
            "suits a transform that keeps the waveform, and not one that replaces its phase."
            for each in (*guards, watcher)
            if each and each.bypassed
        ]
        self.warnings += items.corpus.notes()
        if self.ensemble == QUICK:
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
        audited = {(os.path.realpath(u.audio), u.start) for u in self.reader.items.data}
        if set_here and any(
            (os.path.realpath(u.audio), u.start) in audited for u in clean.items.data
        ):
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
        target = target.probed(map(reader.sample, spread(order, PROBED_SAMPLES)))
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
            return whole and _repeats(target, reader, by_key, spread(found, PROBED_SAMPLES))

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


def _repeats(target: Target, reader: Reader, items: dict[str, Item], found: list[Finding]) -> bool:
    """Weights that a function hides are in no digest, but they show in its scores."""
    for each in [] if target.random else found:
        sample = reader.sample(items[each.key])
        first, second = target.outputs(sample.key, sample.inputs)[0, :2].tolist()
        if abs(second - first - each.clean_score) > 2e-3 * target.scale:
            return False
    return True
