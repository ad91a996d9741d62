"""Attacking a speaker classifier over a data dir."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from speechbrain.dataio.batch import PaddedBatch
from torch import Tensor, nn

from asvadv.attacks import AttackResult, GradientAttack
from asvadv.attacks.victim import as_logits, length_argument
from asvadv.data import DataDir
from asvadv.data.datasets import make_dataset
from asvadv.errors import AsvadvError
from asvadv.evaluation.batches import Batch, single_eps
from asvadv.evaluation.outcomes import CLEAN, Outcome
from asvadv.evaluation.saved_audio import AudioSaver


@dataclass(frozen=True)
class Classifier:
    """A trained system; ``speakers`` are its classes in order."""

    name: str
    model: nn.Module
    speakers: list[str]
    device: str = "cpu"

    @torch.no_grad()
    def predict(self, wavs: Tensor, lengths: Tensor) -> Tensor:
        """``(batch,)`` class numbers."""
        argument = length_argument(self.model)
        outputs = self.model.eval()(wavs, **({argument: lengths} if argument else {}))
        logits = as_logits(outputs, len(wavs))
        if not logits.isfinite().all():
            raise AsvadvError(f"system '{self.name}' gives logits that are not finite")
        return logits.argmax(1)


@dataclass(frozen=True)
class Condition:
    """An attack, and the row name for each number of steps that is read off its trajectory."""

    attack: GradientAttack
    names: dict[int, str]

    @property
    def eps(self) -> float:
        return single_eps(self.attack)


def conditions(
    attacks: Mapping[str, GradientAttack], steps: Sequence[int], budgets: Sequence[float] = ()
) -> list[Condition]:
    """Every attack at every step count and budget. One-step attacks keep their one step."""
    found = []
    for name, attack in attacks.items():
        if attack.targeted:
            raise AsvadvError(f"attack '{name}' is targeted, but accuracy needs untargeted ones")
        names = {count: f"{name}{count}" for count in sorted(steps or [attack.steps])}
        if attack.steps == 1:
            runs = [{1: name}]
        elif attack.step_size is None and attack.relative_step is None:
            # The step depends on the count, so a long run does not pass through a short one.
            runs = [{count: label} for count, label in names.items()]
        else:
            runs = [names]
        for variant in [attack.replace(eps=eps) for eps in budgets] or [attack]:
            found += [Condition(variant.replace(steps=max(run)), run) for run in runs]
    return found


@dataclass(frozen=True)
class Bench:
    """A test set, and how to go through it."""

    data: DataDir
    batch_size: int = 16
    seed: int = 0

    def batches(self, *systems: Classifier) -> Iterator[Batch]:
        """Utterances of like length together; one at a time if a model cannot ignore padding."""
        first = systems[0]
        size = self.batch_size if all(length_argument(s.model) for s in systems) else 1
        dataset = make_dataset(self.data, first.speakers).filtered_sorted(sort_key="duration")
        loader = torch.utils.data.DataLoader(dataset, size, collate_fn=PaddedBatch)
        for batch in loader:
            batch = batch.to(first.device)
            yield Batch(
                batch.id, batch.sig.data, batch.sig.lengths, batch.spk_id_encoded.data[:, 0]
            )

    def trace(self, system: Classifier, batch: Batch, run: Condition) -> dict[int, AttackResult]:
        seeds = batch.seeds(self.seed)
        return run.attack.trace(
            system.model, batch.inputs, batch.labels, batch.lengths, at=list(run.names), seeds=seeds
        )

    def white_box(
        self, system: Classifier, runs: Sequence[Condition], saver: AudioSaver | None = None
    ) -> list[Outcome]:
        """Clean outcomes, then each attack's. An utterance fooled at any step counts as fooled."""
        runs = [Condition(run.attack.replace(stop_when_fooled=True), run.names) for run in runs]
        outcomes = []
        for batch in self.batches(system):
            clean = system.predict(batch.inputs, batch.lengths) == batch.labels
            for key, hit in zip(batch.ids, clean.tolist(), strict=True):
                outcomes.append(Outcome(system.name, CLEAN, 0.0, 0, key, hit, hit))
            for run in runs:
                for steps, result in self.trace(system, batch, run).items():
                    name = run.names[steps]
                    about = system.name, name, run.eps, steps
                    outcomes += _outcomes(about, batch, result, clean, ~result.fooled)
                    if saver:
                        audio = batch.unpadded(result.adversarial)
                        saver.add(f"{name}_eps{run.eps:g}", batch.ids, audio)
        return outcomes

    def transfer(
        self, source: Classifier, targets: Sequence[Classifier], runs: Sequence[Condition]
    ) -> list[Outcome]:
        """The targets' outcomes on examples that were made against ``source``."""
        outcomes: list[Outcome] = []
        for batch in self.batches(source, *targets):
            clean = [
                target.predict(batch.inputs, batch.lengths) == batch.labels for target in targets
            ]
            for run in runs:
                for steps, result in self.trace(source, batch, run).items():
                    for target, was_right in zip(targets, clean, strict=True):
                        right = target.predict(result.adversarial, batch.lengths) == batch.labels
                        name = transfer_name(run.names[steps], source.name)
                        about = target.name, name, run.eps, steps
                        outcomes += _outcomes(about, batch, result, was_right, right)
        return outcomes


def transfer_name(attack: str, source: str) -> str:
    return f"{attack}_from_{source}"


def _outcomes(
    about: tuple[str, str, float, int],
    batch: Batch,
    result: AttackResult,
    clean: Tensor,
    correct: Tensor,
) -> Iterator[Outcome]:
    # An attacker may always submit the clean audio, so an attack cannot mend an error.
    columns: list[Any] = [clean, correct & clean, result.linf, result.l2, result.snr_db]
    for key, was_right, right, linf, l2, snr in zip(
        batch.ids, *(column.tolist() for column in columns), strict=True
    ):
        yield Outcome(*about, key, was_right, right, linf, l2, snr if math.isfinite(snr) else None)
