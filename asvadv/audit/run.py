"""The stages of an audit: look at the system, set its thresholds, and attack it."""

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tqdm import tqdm

from asvadv.audit import calibration
from asvadv.audit.budgets import folder_name
from asvadv.audit.journal import Journal
from asvadv.audit.tables import tabulate
from asvadv.corpora.sampling import spread
from asvadv.errors import AsvadvError
from asvadv.evaluation import audio, checks
from asvadv.evaluation.evaluate import Run, evaluate
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.judging import setting_of
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.rows import budget_warnings
from asvadv.evaluation.suite import COUNTS, PROBED_EXAMPLES, SUITE, Suite, Traits
from asvadv.evaluation.system import CascadeSystem, System
from asvadv.files import write_text
from asvadv.report.results import Results
from asvadv.threats import ThreatModel
from asvadv.threats.batch import Inputs

_GROWN_EXAMPLES = 4


@dataclass
class Audit:
    """Gathers what the report says as it goes. ``outputs`` counts the model's own."""

    system: System
    examples: ExampleSet
    dev: ExampleSet | None
    out: Path
    progress: bool
    sentences: list[str]
    warnings: list[str]
    outputs: int = 2
    thresholds: dict[str, float] = field(default_factory=dict)
    inspected: list[checks.Check] = field(default_factory=list)

    def inspect(self, ordered: bool) -> None:
        """Look at a classifier's outputs. ``ordered`` says that its classes were named."""
        if self.examples.examples[0].enrol is None:
            self.outputs, check = calibration.inspect_outputs(self.system, self.examples)
            self.inspected.append(check)
        if self.outputs > (named := len(self.examples.classes)):
            self.warnings.append(
                f"The model has {self.outputs} classes, and "
                f"{'the labels name' if ordered else 'the data has'} {named}, which were taken "
                "for the first ones: is the label order right?"
            )

    def calibrate(self, given: float | None, own: float | None, fpr: float) -> None:
        """Set the thresholds that are needed, and neither ``given`` nor the model's ``own``."""
        system, clean, set_here = self.system, self.dev or self.examples, []
        if isinstance(system, CascadeSystem):
            if given is not None:
                raise AsvadvError("a cascade has its own thresholds, and takes no others")
            return
        where = "the development data" if self.dev else "the audited data"
        if system.binary:
            has_logits = self.outputs == 2 and self.examples.examples[0].enrol is None
            own = 0.0 if own is None and has_logits else own
            if given is not None:
                system.threshold, origin = given, "as given"
            elif own is not None and not self.dev:
                system.threshold, origin = own, "the model's own"
            else:
                system.threshold = calibration.equal_error_threshold(system, clean)
                origin = f"set at the clean EER of {where}"
                set_here.append("threshold")
            self.thresholds["threshold"] = system.threshold
            self.sentences.append(f"Scores above {system.threshold:.6g} are accepted: {origin}")
        if system.detector is not None:
            system.max_distance = calibration.detector_threshold(system, clean, fpr)
            self.thresholds["detector_threshold"] = system.max_distance
            self.sentences.append(
                f"The detector flags distances above {system.max_distance:.6g}: "
                f"{100 * fpr:g} % of {where} when clean"
            )
            set_here.append("detector's threshold")
        if set_here and _recordings(clean) & _recordings(self.examples):
            self.warnings.append(
                f"The {' and the '.join(set_here)} came from the audited samples themselves, "
                "which flatters the clean results. Give other data with --dev."
            )

    def attack(
        self,
        suite: Suite,
        threats: Sequence[ThreatModel],
        metrics: Mapping[Any, str],
        recorded: Mapping[str, Any],
    ) -> Results:
        """An earlier audit goes on if its settings, with what is ``recorded``, are the same."""
        system, examples = self.system, self.examples
        digest, order = calibration.survey(system, examples)
        traits = Traits.probe(system, examples, order)
        run = Run([system], suite, threats, traits=traits).fit(self._development_data)
        settings = {"system": system.name, "defense": system.defense_name, **self.thresholds}
        settings |= {"budgets": list(map(folder_name, threats)), "seed": examples.seed}
        settings |= {"ensemble": {name: getattr(suite, name) for name in COUNTS}}
        folders = {t.eps: self.out / "adversarial" / folder_name(t) for t in threats}
        by_key = {example.key: example for example in order}

        def file_of(outcome: Outcome) -> Path:
            return audio.audio_file(folders[outcome.setting.eps], outcome.key)

        def holds(stored: list[Outcome]) -> bool:
            """Weights that a function hides are in no digest, but they show in its scores."""
            for each in [] if traits.random else spread(stored, PROBED_EXAMPLES):
                now = calibration.clean_outcome(system, examples, by_key[each.key]).score
                if abs((now or 0) - (each.clean_score or 0)) > 2e-3 * traits.scale:
                    return False
            return all(file_of(each).is_file() for each in stored)

        setting = setting_of(system, threats[0], SUITE)._replace(
            details=tuple(self.thresholds.items())
        )
        settings |= {"weights_and_audio": digest, **recorded}
        journal = Journal(self.out, settings, setting, system.threshold, holds)
        if journal.superseded and self.progress:
            print(
                f"Another audit was in {self.out}; it is now in {journal.superseded}",
                file=sys.stderr,
            )
        done, pending = {each.key for each in journal.outcomes}, []

        def keep(outcome: Outcome, sent: Inputs) -> None:
            audio.save_audio(file_of(outcome), sent["audio"])
            pending.append(outcome)
            if len(pending) == len(threats) * (count := len({each.key for each in pending})):
                journal.add(pending)
                pending.clear()
                bar.update(count)

        pause = 0.2 if sys.stderr.isatty() else 30  # a log needs few lines
        options = {"unit": "example", "smoothing": 0, "mininterval": pause, "maxinterval": pause}
        with tqdm(
            None, "audit", len(order), initial=len(done), disable=not self.progress, **options
        ) as bar:
            evaluate([run], examples, [[each for each in order if each.key not in done]], keep)
        outcomes = sorted(journal.outcomes, key=lambda each: (each.setting.eps, each.key))
        results = self._results(run, suite, traits, outcomes, metrics)
        for eps, folder in folders.items():
            audio.write_tables(folder, examples, binary=system.binary)
            if not system.binary:
                write_text(folder / "labels.txt", "\n".join(examples.classes) + "\n")
            # The shortest example that an attack turned; an acceptance, if there is one.
            fallen = [o for o in outcomes if o.setting.eps == eps and o.clean_correct and o.fooled]
            fallen.sort(key=lambda o: (system.binary and o.label, file_of(o).stat().st_size))
            for each in fallen[:1]:
                paths = self.out, self.out / "examples" / f"{folder.name}.clean.wav", file_of(each)
                results.examples.append(
                    audio.listening_example(each, examples, *paths, system.binary)
                )
        return results

    def _results(
        self,
        run: Run,
        suite: Suite,
        traits: Traits,
        outcomes: list[Outcome],
        metrics: Mapping[Any, str],
    ) -> Results:
        system, threats = self.system, run.threats
        last = [each for each in outcomes if each.setting.eps == threats[-1].eps]
        survivors = {each.key for each in last if each.correct}
        grown = spread(
            [each for each in self.examples.examples if each.key in survivors], _GROWN_EXAMPLES
        )
        made = [
            checks.chance_check(last, traits.classes, system.binary),
            *self.inspected,
            checks.randomness_check(traits.random),
            *checks.suite_checks(last),
        ]
        if type(threats[0]) is ThreatModel:  # another may well have a limit that no budget lifts
            made.append(checks.growth_check(run, suite, self.examples, grown))
        clean = [
            each.before_attack().under(condition=setting_of(system).condition) for each in last
        ]
        if system.stages:  # there is no one score, and so no EER
            metrics = {**metrics, "false_positive_pct": "Clean examples that are flagged (%)"}
            metrics.pop("eer_pct", None)
        results = tabulate(outcomes, clean, threats, suite.names(system, traits), metrics)
        results.data = ". ".join(self.sentences)
        results.checks = [check.as_json(system.name) for check in made]
        results.warnings = checks.warnings_of(made) + self.warnings + self.examples.data.warnings
        results.warnings += self.dev.data.warnings if self.dev else []
        results.warnings += budget_warnings(each.eps for each in threats if each.snr_db is None)
        return results

    def _development_data(self) -> ExampleSet:
        if self.dev is None or _recordings(self.dev) & _recordings(self.examples):
            raise AsvadvError("this threat model is fitted first: give it other data with --dev")
        return self.dev


def _recordings(examples: ExampleSet) -> set[tuple[Any, ...]]:
    return {(os.path.realpath(u.audio), u.start, u.channel) for u in examples.data}
