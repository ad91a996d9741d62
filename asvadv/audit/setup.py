"""What an audit reads, builds and sets before it attacks, and what its report says of that."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torch import nn

from asvadv.audit import calibration
from asvadv.corpora.corpus import Corpus, open_corpus
from asvadv.corpora.reading import Reading
from asvadv.data import DataDir
from asvadv.defenses import Cascade
from asvadv.errors import AsvadvError
from asvadv.evaluation.checks import Check
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.system import CascadeSystem, System
from asvadv.evaluation.transforms import Channel, Transform, build_defense, listed
from asvadv.loaders import LoadedModel
from asvadv.tasks import Task


@dataclass
class Audit:
    """``outputs`` counts the model's own."""

    task: Task
    out: Path
    progress: bool
    device: Any
    max_seconds: float | None
    seed: int
    dev: ExampleSet | None = None
    outputs: int = 2
    sentences: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    thresholds: dict[str, float] = field(default_factory=dict)

    def read(self, data: Any, reading: Reading, classes: Any, max_examples: int | None) -> None:
        corpus, found = self._read(data, reading, classes)
        self.examples = found = found.at_most(max_examples)
        kind = "trials" if found.examples[0].enrol else "utterances"
        origin = "" if isinstance(data, DataDir) else f" of {Path(data).resolve().name}"
        self.sentences.append(f"{len(found.examples)} {kind}{origin}{found.note}")
        self.sentences.append(f"Found {corpus.description}")
        self.warnings += corpus.notes()

    def read_dev(self, data: Any, reading: Reading) -> None:
        corpus, self.dev = self._read(data, reading, self.examples.classes)
        self.sentences.append(f"For development: {corpus.description}")
        self.warnings += [f"Development data: {note}" for note in corpus.notes()]

    def build(self, loaded: LoadedModel, channels: Any, defenses: Any, detector: Any) -> None:
        model, probe = loaded.model, self.examples.load(self.examples.examples[:1]).inputs["audio"]
        if getattr(model, "frame_rate", None) or getattr(model, "takes_video", False):
            raise AsvadvError("this model takes video: the VoxCeleb1 and BTAS recipes attack those")
        parts: dict[str, Any] = {}
        if listed(channels):
            parts["channel"] = channel = Channel(channels, probe)
            self.sentences.append(f"The test audio goes through the channel {channel.name}")
        if isinstance(model, Cascade):
            if self.task.reads != "asv" or defenses or detector:
                raise AsvadvError("a cascade takes --task asv, and no further defence or detector")
            self.system: System = CascadeSystem(model, loaded.name, **parts)
        else:
            front = [build_defense(each, probe) for each in listed(defenses)]
            beside = None if detector is None else build_defense(detector, probe)
            names = [each.name for each in front] + ([f"{beside.name} detector"] if beside else [])
            parts |= {"defense": nn.Sequential(*front) if front else None, "detector": beside}
            parts |= {"defense_name": " + ".join(names)} if names else {}
            self.system = System(model, loaded.name, binary=self.task.binary, **parts)
        self.warnings += [
            f"'{each.name}' has no gradient, so the attacks took the identity's (BPDA). That "
            "suits a transform that keeps the waveform, and not one that replaces its phase."
            for each in self.system.modules()
            if isinstance(each, Transform) and each.bypassed
        ]

    def inspect(self, ordered: bool) -> None:
        """Look at a classifier's outputs. ``ordered`` says that its classes were named."""
        if self.examples.examples[0].enrol is None:
            self.outputs, check = calibration.inspect_outputs(self.system, self.examples)
            self.checks.append(check)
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
            self.warnings += ["A cascade keeps its thresholds: --dev sets none."] * bool(self.dev)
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
        if set_here and self._is_audited(clean):
            self.warnings.append(
                f"The {' and the '.join(set_here)} came from the audited samples themselves, "
                "which flatters the clean results. Give other data with --dev."
            )

    def fitting_data(self) -> ExampleSet:
        if self.dev is None or self._is_audited(self.dev):
            raise AsvadvError("this threat model is fitted first: give it other data with --dev")
        return self.dev

    def _read(self, data: Any, reading: Reading, classes: Any) -> tuple[Corpus, ExampleSet]:
        corpus = open_corpus(data, self.task.reads, reading)
        found = self.task.examples(corpus.data, classes, self.seed)
        for missing in {0, 1} - {each.label for each in found.examples} if self.task.binary else ():
            raise AsvadvError(f"{data}: needs both classes, and has no {found.classes[missing]}")
        return corpus, replace(found, device=self.device, max_seconds=self.max_seconds)

    def _is_audited(self, other: ExampleSet) -> bool:
        sets = self.examples.data, other.data
        ours, theirs = ({(os.path.realpath(u.audio), u.start, u.channel) for u in s} for s in sets)
        return bool(ours & theirs)
