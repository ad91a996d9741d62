"""The audio-visual stages of a VoxCeleb1 experiment: its verifiers, and its pairs as examples."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from asvadv.attacks import GradientAttack
from asvadv.corpora.pairs import Sets, read_pairs
from asvadv.data import FeatureStore
from asvadv.data.excerpts import Clips
from asvadv.errors import AsvadvError, suggest
from asvadv.evaluation.evaluate import Run
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.system import System
from asvadv.experiment.record import Record
from asvadv.loaders.experiment import load_encoder, read_threshold
from asvadv.models.clips import BOUNDS
from asvadv.steps.evaluate.running import Scenario
from asvadv.steps.evaluate.verification import Embeddings, against_bare
from asvadv.tasks.asv import CLASSES
from asvadv.tasks.speakers import with_speakers
from asvadv.threats import Example

MODALITIES = {"audio": ("audio",), "video": ("video",), "both": ("audio", "video")}


class Impostors(Scenario):
    """In this experiment or, if ``linked``, in the one that its link ``verifiers`` leads to."""

    def __init__(self, *settings: Any, linked: bool = False) -> None:
        super().__init__(*settings)
        self.root: Path = self.job.options.exp_dir / ("verifiers" * linked)
        if linked:
            self.job.foreign_input(self.root, "pairs")

    def names(self) -> list[str]:
        """The systems that reject every pair."""
        record = Record.read(self.root / "pairs")
        return record.options["systems"] if record else []

    def system(self, name: str) -> System:
        if name not in self.names():
            known = suggest(name, self.names())
            raise AsvadvError(
                f"{self.root.resolve()}: its pairs have no verifier '{name}'; {known}"
            )
        parts: dict[str, Any] = {"threshold": self.threshold(name), "channel": self.channel}
        encoder = load_encoder(self.root / "train" / name)
        return System(encoder, name, binary=True, **parts).to(self.device)

    def threshold(self, name: str) -> float:
        return read_threshold(self.root / "score_av" / name) or 0.0

    def embeddings(self, name: str, part: str) -> Embeddings:
        return dict(FeatureStore.open(self.root / "score_av" / name / part, {"system": name}))

    def pairs(self, part: str) -> Sets:
        return read_pairs(self.root / "pairs", part)

    def examples(self, part: str) -> ExampleSet:
        """Each pair's candidate, as an impostor."""
        clips = Clips.read(self.root / "faces", part)
        stored = {name: self.embeddings(name, part) for name in self.names()}
        pairs = (pair for own in self.pairs(part) for pair in own)
        impostors = (Example(p.candidate, p.candidate, 0, p.template) for p in pairs)
        examples = with_speakers(impostors, clips.data)
        more: dict[str, Any] = {"crops": clips.crops, "embeddings": stored, "one_stream": True}
        return ExampleSet(clips.data, examples, CLASSES, "", self.device, self.seed, **more)

    def runs(
        self, source: System, targets: list[System], attack: Any, budgets: Any, modalities: Any
    ) -> list[Run]:
        """Through ``source`` alone, by each modality that it takes. A budget may be one a row."""
        for name in (name for name in modalities if name not in MODALITIES):
            raise AsvadvError(f"there is no modality '{name}'; {suggest(name, MODALITIES)}")
        runs = []
        for name in modalities if source.frame_rate else ["audio"]:
            run = self.run(targets, attack, budgets, modalities=MODALITIES[name], bounds=BOUNDS)
            details = ("source", source.name), ("modality", name)
            runs.append(replace(against_bare(run, source), details=details))
        return runs


def check_budgets(attacks: Any, eps: Sequence[float]) -> None:
    if not eps or not all(isinstance(value, int | float) and value > 0 for value in eps):
        raise AsvadvError(f"eps must list budgets above 0, such as [0.005, 0.025]; not {list(eps)}")
    if any(isinstance(attack, GradientAttack) and attack.eps != 0 for attack in attacks):
        raise AsvadvError("an attack's own eps is not used: leave it 0, and set the list eps")
