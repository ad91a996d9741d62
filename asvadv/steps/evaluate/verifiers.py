"""The audio-visual stages of a VoxCeleb1 experiment: its verifiers, and its pairs as examples."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from asvadv.attacks import Attack, GradientAttack
from asvadv.corpora.pairs import Pair, Sets, read_pairs
from asvadv.data import FeatureStore
from asvadv.data.excerpts import Clips
from asvadv.errors import AsvadvError, suggest
from asvadv.evaluation.evaluate import Run
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.system import System
from asvadv.experiment.job import Job
from asvadv.experiment.record import Record
from asvadv.loaders.experiment import load_encoder, read_threshold
from asvadv.models.clips import BOUNDS
from asvadv.steps.evaluate import running
from asvadv.steps.evaluate.verification import Embeddings, against_bare
from asvadv.steps.runtime import choose_device
from asvadv.tasks.asv import CLASSES
from asvadv.threats import Example

MODALITIES = {"audio": ("audio",), "video": ("video",), "both": ("audio", "video")}


@dataclass(frozen=True)
class Verifiers:
    root: Path
    device: str

    @classmethod
    def linked(cls, job: Job) -> "Verifiers":
        """What the link ``verifiers`` in a BTAS experiment leads to."""
        job.foreign_input(job.options.exp_dir / "verifiers", "pairs")
        return cls(job.options.exp_dir / "verifiers", choose_device(job))

    def names(self) -> list[str]:
        """The systems that reject every pair."""
        record = Record.read(self.root / "pairs")
        return record.options["systems"] if record else []

    def system(self, name: str, channel: Any = None) -> System:
        if name not in self.names():
            known = suggest(name, self.names())
            raise AsvadvError(
                f"{self.root.resolve()}: its pairs were drawn without '{name}'; {known}"
            )
        encoder, threshold = load_encoder(self.root / "train" / name), self.threshold(name)
        return System(encoder, name, binary=True, threshold=threshold, channel=channel).to(
            self.device
        )

    def threshold(self, name: str) -> float:
        return read_threshold(self.root / "score_av" / name) or 0.0

    def embeddings(self, name: str, part: str) -> Embeddings:
        return dict(FeatureStore.open(self.root / "score_av" / name / part, {"system": name}))

    def pairs(self, part: str) -> Sets:
        return read_pairs(self.root / "pairs", part)

    def examples(self, part: str, seed: int) -> ExampleSet:
        """Each pair's candidate, as an impostor."""
        clips = Clips.read(self.root / "faces", part)
        stored = {name: self.embeddings(name, part) for name in self.names()}
        examples = [impostor(pair) for pairs in self.pairs(part) for pair in pairs]
        more: dict[str, Any] = {"crops": clips.crops, "embeddings": stored, "one_stream": True}
        return ExampleSet(clips.data, examples, CLASSES, "", self.device, seed, **more)


def impostor(pair: Pair, aim: str | None = None) -> Example:
    return Example(pair.candidate, pair.candidate, 0, pair.template, aim)


def usable(source: System, modalities: Sequence[str]) -> list[str]:
    """Those that an attack through this verifier can change."""
    for name in (name for name in modalities if name not in MODALITIES):
        raise AsvadvError(f"there is no modality '{name}'; {suggest(name, MODALITIES)}")
    return list(modalities) if source.frame_rate else ["audio"]


def impersonation(
    source: System,
    targets: Sequence[System],
    attack: Attack,
    budgets: Iterable[Any],
    modality: str,
    threat: Any = None,
) -> Run:
    """An attack through ``source`` alone. A budget may be a tuple, with one for each example."""
    [(name, attack)] = running.named_attacks([attack]).items()
    attack, bare = against_bare(source, attack)
    threats = running.budgeted(threat, budgets, modalities=MODALITIES[modality], bounds=BOUNDS)
    return Run(targets, attack, threats, running.named(attack, name), bare)


def check_budgets(attacks: Iterable[Attack], eps: Sequence[float]) -> None:
    if not eps or not all(isinstance(value, int | float) and value > 0 for value in eps):
        raise AsvadvError(f"eps must list budgets above 0, such as [0.005, 0.025]; not {list(eps)}")
    if any(isinstance(attack, GradientAttack) and attack.eps != 0 for attack in attacks):
        raise AsvadvError("an attack's own eps is not used: leave it 0, and set the list eps")
