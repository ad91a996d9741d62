"""What an audit reads and learns before it attacks, and what its report says of that."""

import os
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from asvadv.audit import calibration, edits
from asvadv.audit.attacker import gradients, tuning
from asvadv.audit.certifying import Smoothing
from asvadv.audit.crew import Crew
from asvadv.audit.journal import SCORES_FILE
from asvadv.audit.progress import Progress, duration
from asvadv.audit.survey import Contents, Survey, identify
from asvadv.corpora.corpus import Corpus, open_corpus
from asvadv.corpora.reading import Reading
from asvadv.corpora.sampling import shuffled, spread
from asvadv.data import DataDir
from asvadv.data.labels import SPOOF
from asvadv.errors import AsvadvError
from asvadv.evaluation.batching import Batching
from asvadv.evaluation.checks import Check
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.suite.traits import FULL_PRECISION, PROBED_EXAMPLES, Traits, Tuning
from asvadv.evaluation.system import System, TandemSystem
from asvadv.files import write_text
from asvadv.tasks import Task

_UTTERANCE_HEADER = ("utterance", "speaker", "label", "score")
_TRIAL_HEADER = ("enrolment", "test", "enrolled_speaker", "test_speaker", "label", "score")
# Of the time that is left, if it is limited.
_EDITS_SHARE = 0.4
# The gradient steps of an example that falls at once, and about those of a survivor.
_FEWEST_STEPS, _MANY_STEPS = 3, 1000


@dataclass
class Audit:
    """``outputs`` counts the model's own. ``facts`` are the report's sentences, by topic.

    ``notes`` are the loaders' lists, which may grow. ``scored`` are the clean outcomes, if setting
    the threshold has given them already.
    """

    task: Task
    crew: Crew
    progress: Progress
    device: Any
    max_seconds: float | None
    seed: int
    whole_enrolments: bool = False
    dev: ExampleSet | None = None
    outputs: int = 2
    facts: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    warnings: list[str] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    thresholds: dict[str, float] = field(default_factory=dict)
    notes: list[list[str]] = field(default_factory=list)
    scored: list[Outcome] | None = None
    system: System = field(init=False)

    @property
    def out(self) -> Path:
        return self.crew.folder

    def read(self, data: Any, reading: Reading, classes: Any, max_examples: int | None) -> None:
        corpus, found = self._read(data, reading, classes)
        total, self.examples = len(found.examples), found.at_most(max_examples)
        count = len(self.examples.examples)
        self.unit = "trials" if found.examples[0].enrol else "utterances"
        origin = "" if isinstance(data, DataDir) else f" of {Path(data).resolve().name}"
        self.facts["Data"] += [f"{count} {self.unit}{origin}{found.note}"]
        self.facts["Data"] += [f"Found {corpus.description}"]
        if count < total:
            self.facts["Cuts"].append(f"Only {count} of the {total} {self.unit} were audited")
        if self.max_seconds:
            cut = f"Each utterance was cut to its first {self.max_seconds:g} s"
            spared = self.whole_enrolments and self.unit == "trials"
            self.facts["Cuts"].append(cut + ", except as an enrolment" * spared)
        self.warnings += corpus.notes()

    def read_dev(self, data: Any, reading: Reading) -> None:
        corpus, self.dev = self._read(data, reading, self.examples.classes)
        self.facts["Data"].append(f"For development: {corpus.description}")
        self.warnings += [f"Development data: {note}" for note in corpus.notes()]

    def inspect(self, ordered: bool) -> None:
        """Look at a classifier's outputs. ``ordered`` says that its classes were named."""
        is_pair = isinstance(system := self.system, TandemSystem)
        if is_pair or self.examples.examples[0].enrol is None:
            classifier = getattr(system, "countermeasure", system)
            self.outputs, check = calibration.inspect_outputs(classifier, self.examples)
            self.checks.append(check)
        if self.outputs > (named := len(self.examples.classes)):
            self.warnings.append(
                f"The model has {self.outputs} classes, and "
                f"{'the labels name' if ordered else 'the data has'} {named}, which were taken "
                "for the first ones: is the label order right?"
            )

    def plan(self, recorded: Mapping[str, Any]) -> None:
        """Read the audio, and settle which examples go together, and in which order."""
        system, examples = self.system, self.examples
        self.contents = contents = Contents.read(system, examples, self.progress)
        by_length = sorted(examples.examples, key=lambda each: contents.lengths[each.key])
        probed = dict.fromkeys([*spread(by_length, PROBED_EXAMPLES - 1), by_length[-1]])
        self._probed = [examples.single(system, each) for each in probed]
        about = {"contents": contents.whole_digest, "seed": self.seed, **recorded}
        about |= {"defense": system.defense_name, "device": self.device.type}
        batching = Batching.probe(system, self._probed)
        batching.try_quick_kernels(system, self._probed[:1])
        with batching.kernels():
            key = identify(self.crew, system, self._probed, about)
        fit = partial(tuning.values_that_fit, system, self._probed[-1], batching.max_values)
        batching.max_values = self.crew.agreed("batch", fit, key)
        # A process that runs out of memory halves its batches, but must plan as the others do.
        self.planned_batching = replace(batching)
        self.chunks = contents.chunks(examples, batching)
        self.order = [each for chunk in self.chunks for each in chunk]
        self.passes = Survey(system, batching, self.crew, self.progress, key)

    def survey(self) -> None:
        """Score the clean audio, and its plain edits, of which the user hears at once."""
        found = self.scored or self.passes.clean("clean scores", self.examples, self.order)
        if not found:
            raise AsvadvError("the time ran out before any example was scored; give more --minutes")
        by_key = {each.key: each for each in found}
        listed = (by_key[each.key] for each in self.examples.examples if each.key in by_key)
        self.clean = [each.under(**self.thresholds) for each in listed]
        self.score_edits(_EDITS_SHARE)
        for warning in self.broken_by().values():
            self.progress.say(warning)

    def score_edits(self, share: float) -> None:
        found = self.passes.edited(self.examples, self.order, self.clean, share)
        self.edited, self.refused_edits = found

    def certify(self, smoothing: Smoothing | None, share: float) -> None:
        """Within this ``share`` of the time that is left."""
        self.smoothing, self.certificates = smoothing, []
        if smoothing:
            self.certificates = self.passes.certified(self.examples, self.order, smoothing, share)

    def broken_by(self) -> dict[str, str]:
        """A warning for each plain edit that breaks the model."""
        classes = self.examples.classes if self.system.binary else None
        found = {name: edits.breakage(own, classes) for name, own in self.edited.items()}
        return {name: warning for name, warning in found.items() if warning}

    def probe(self, attacking: bool) -> None:
        """Learn what the attacks need to know of the system."""
        self.restored = gradients.Restored()
        if attacking:
            self.restored = gradients.restore(self.system, self._probed)
        if self.restored.through:
            self.warnings.append(self.restored.sentence())
        batching = self.passes.batching
        traits = Traits.probe(self.system, self.examples, self.order, batching, attacking)
        self.traits = traits._replace(two_gradients=self.restored.has_own)

    def tune(self, budgets: int, precision: str) -> None:
        """Choose how to take the gradient steps, and say how long they may take."""
        runs, limit = budgets * len(self.order), self.progress.seconds
        trial = partial(tuning.tune, self.system, self._probed, self.traits.batching)
        key = f"{self.passes.key} {runs} {precision} {limit}"
        stored, seconds = self.crew.agreed("tuning", partial(trial, runs, precision, limit), key)
        self.traits = self.traits._replace(tuning=(chosen := Tuning(*stored)))
        if chosen.precision != FULL_PRECISION:
            self.facts["Attacks"].append(
                f"Steps were taken in {chosen.precision}. Every result was judged in full "
                "precision, in which the survivors were attacked again"
            )
        if seconds:
            least, most = (duration(runs * seconds * n) for n in (_FEWEST_STEPS, _MANY_STEPS))
            self.progress.say(
                f"A gradient step takes {duration(seconds)} in {chosen.precision}"
                f"{', compiled' * chosen.compiled}. In one process the attacks take {least} if "
                f"every example falls at once, and some {most} if none does."
            )

    def keep_only(self, keys: Collection[str]) -> None:
        """The report sets like against like, so it covers the examples that there was time for."""
        self.clean = [each for each in self.clean if each.key in keys]
        edited = ((name, [o for o in own if o.key in keys]) for name, own in self.edited.items())
        self.edited = {name: own for name, own in edited if own}
        if len(self.clean) < (total := len(self.examples.examples)):
            kept = [each for each in self.examples.examples if each.key in keys]
            self.examples = replace(self.examples, examples=kept)
            self.facts["Cuts"].append(
                f"There was time for {len(kept)} of these {total} {self.unit}"
            )

    def write_scores(self) -> None:
        """As ``asvadv score`` reads them. An identifier has no one score."""
        lines = []
        by_key = {each.key: each for each in self.examples.examples}
        for example, outcome in ((by_key[each.key], each) for each in self.clean):
            label = self.examples.classes[example.label].removesuffix(" trial")
            label = SPOOF if example.is_spoof else label
            pair = (example.enrol, example.utterance) if example.enrol else (example.utterance,)
            speakers = [example.enrolled_speaker] * bool(example.enrol) + [example.speaker]
            lines.append([*pair, *(name or "-" for name in speakers), label, repr(outcome.score)])
        if self.system.binary:
            header = _TRIAL_HEADER if self.unit == "trials" else _UTTERANCE_HEADER
            write_text(
                self.out / SCORES_FILE, "".join(f"{' '.join(x)}\n" for x in (header, *lines))
            )

    def description(self) -> str:
        topics = "Data", "Cuts", "Channel", "Decision"
        return ". ".join(sentence for topic in topics for sentence in self.facts[topic])

    def all_warnings(self) -> list[str]:
        """With those that came up while the model ran and the audio was read."""
        sets = [self.examples, *([self.dev] if self.dev else [])]
        notes = (text for own in self.notes for text in own)
        return [*notes, *self.warnings, *(text for s in sets for text in s.data.warnings)]

    def calibration_outcomes(self, name: str) -> list[Outcome]:
        if self.dev is None:
            found = self.passes.clean(name, self.examples, self.order)
        else:
            by_key = {each.key: each for each in self.dev.examples}
            order = [by_key[key] for key in shuffled(by_key, self.seed)]
            digest = Contents.read(self.system, self.dev, self.progress).whole_digest
            found = self.passes.clean(name, self.dev, order, digest)
        if len(found) < (total := len((self.dev or self.examples).examples)):
            self.facts["Cuts"].append(f"There was time for {len(found)} of the {total} {name}")
        return found

    def _read(self, data: Any, reading: Reading, classes: Any) -> tuple[Corpus, ExampleSet]:
        corpus = open_corpus(data, self.task.reads, reading)
        found = self.task.examples(corpus.data, classes, self.seed)
        for missing in {0, 1} - {each.label for each in found.examples} if self.task.binary else ():
            raise AsvadvError(f"{data}: needs both classes, and has no {found.classes[missing]}")
        found = replace(found, max_seconds=self.max_seconds, whole_enrolments=self.whole_enrolments)
        return corpus, replace(found, device=self.device)

    def is_audited(self, other: ExampleSet) -> bool:
        """Whether it has any of the audited audio. An enrolment may serve both sets."""

        def places(examples: ExampleSet, tested: bool) -> set[Any]:
            own = (
                [examples.data[e.utterance] for e in examples.examples] if tested else examples.data
            )
            return {(os.path.realpath(u.audio), u.start, u.channel) for u in own}

        return any(places(self.examples, ours) & places(other, not ours) for ours in (True, False))
