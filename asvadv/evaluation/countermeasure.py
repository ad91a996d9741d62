"""Attacking a countermeasure and its defences, on its features or through its front end."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from speechbrain.dataio.batch import PaddedBatch
from torch import Tensor, nn

from asvadv.attacks import AttackResult, GradientAttack
from asvadv.attacks.victim import as_logits
from asvadv.data import DataDir
from asvadv.data.ark import Array
from asvadv.data.datasets import make_dataset
from asvadv.data.labels import CM_CLASSES
from asvadv.errors import AsvadvError
from asvadv.evaluation.batches import Batch, attack_name, single_eps
from asvadv.evaluation.outcomes import CLEAN, NO_DEFENSE
from asvadv.evaluation.saved_audio import AudioSaver

AWARE = "_aware"


class Countermeasure(nn.Module):
    """A front end if any, a defence if any, and a model whose second logit is bona fide."""

    def __init__(
        self, model: nn.Module, front_end: nn.Module | None = None, defense: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.model = model
        self.front_end = front_end
        self.defense = defense

    def behind(self, defense: nn.Module) -> "Countermeasure":
        return Countermeasure(self.model, self.front_end, defense)

    def forward(self, inputs: Tensor, lengths: Tensor | None = None) -> Tensor:
        features = inputs if self.front_end is None else self.front_end(inputs, lengths)
        return self.model(features if self.defense is None else self.defense(features))

    @torch.no_grad()
    def score(self, inputs: Tensor, lengths: Tensor | None = None) -> Tensor:
        """``(batch,)`` log-odds of bona fide; above 0 is accepted."""
        logits = as_logits(self.eval()(inputs, lengths), len(inputs))
        if not logits.isfinite().all():
            raise AsvadvError("the countermeasure gives logits that are not finite")
        return logits[:, 1] - logits[:, 0]


class Setting(NamedTuple):
    """One cell of the tables."""

    attack: str
    defense: str
    eps: float = 0.0
    steps: int = 0


@dataclass
class Scores:
    """By utterance: the score in one setting, and what the attack changed."""

    score: dict[str, float] = field(default_factory=dict)
    linf: dict[str, float] = field(default_factory=dict)
    snr_db: dict[str, float] = field(default_factory=dict)

    def add(self, more: Mapping[str, Mapping[str, float]]) -> None:
        """Take in the ``vars`` of other utterances' scores."""
        for name, values in more.items():
            getattr(self, name).update(values)


def labelled_batches(
    data: DataDir,
    features: Mapping[str, Array] | None,
    batch_size: int,
    device: str,
) -> Iterator[Batch]:
    """The stored features or, without them, the waveforms; like lengths come together."""
    dataset = make_dataset(data, features=features).filtered_sorted(sort_key="duration")
    loader = torch.utils.data.DataLoader(dataset, batch_size, collate_fn=PaddedBatch)
    for batch in loader:
        inputs, lengths = batch.to(device)["sig" if features is None else "feats"]
        labels = [CM_CLASSES.index(str(data[key].label)) for key in batch.id]
        yield Batch(batch.id, inputs, lengths, torch.tensor(labels, device=device))


def mislead(
    system: Countermeasure, batch: Batch, attack: GradientAttack, seed: int
) -> AttackResult:
    """Push each utterance to the wrong class, which a targeted attack takes for its target."""
    labels = 1 - batch.labels if attack.targeted else batch.labels
    return attack.run(system, batch.inputs, labels, batch.lengths, seeds=batch.seeds(seed))


def score_settings(
    system: Countermeasure,
    defenses: Mapping[str, nn.Module],
    attacks: Mapping[str, GradientAttack],
    batches: Iterator[Batch],
    seed: int,
    saver: AudioSaver | None = None,
) -> dict[Setting, Scores]:
    """Scores with no defence and with each: clean, and under each attack.

    An attack is made once against the bare system and tried on every defence, and then,
    under its name and ``_aware``, once against each defence.
    """
    if NO_DEFENSE in defenses:
        raise AsvadvError(f"a defence cannot be named '{NO_DEFENSE}'")
    guarded = {name: system.behind(defense) for name, defense in defenses.items()}
    everyone = {NO_DEFENSE: system, **guarded}
    # The attack's name in the rows, the system that it is made against, and those it is tried on.
    rounds = [("", NO_DEFENSE, everyone), *((AWARE, n, {n: s}) for n, s in guarded.items())]
    found: dict[Setting, Scores] = defaultdict(Scores)

    def note(column: dict[str, float], batch: Batch, values: Tensor) -> None:
        column.update(zip(batch.ids, values.tolist(), strict=True))

    for batch in batches:
        for defense, victim in everyone.items():
            clean = found[Setting(CLEAN, defense)]
            note(clean.score, batch, victim.score(batch.inputs, batch.lengths))
        for name, attack in attacks.items():
            for suffix, known, victims in rounds:
                result = mislead(everyone[known], batch, attack, seed)
                label = attack_name(name, attack) + suffix
                for defense, victim in victims.items():
                    scores = found[Setting(label, defense, single_eps(attack), attack.steps)]
                    note(scores.score, batch, victim.score(result.adversarial, batch.lengths))
                    note(scores.linf, batch, result.linf)
                    if system.front_end is not None:  # a ratio of decibel values means nothing
                        note(scores.snr_db, batch, result.snr_db)
                if saver:
                    saver.add(f"{label}.{known}", batch.ids, batch.unpadded(result.adversarial))
    return dict(found)
