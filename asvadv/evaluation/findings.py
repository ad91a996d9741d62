"""Taking samples through the ensemble, and what became of each."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch

from asvadv.evaluation.ensemble import Ensemble, Limit, Standing
from asvadv.evaluation.targets import Inputs, Sample, Target

# A batch holds at most so many input values: 8 s of audio on a CPU, and 131 s elsewhere.
_MOST_VALUES_ON_CPU, _MOST_VALUES = 2**17, 2**21


class Finding(NamedTuple):
    """One sample at one budget. A score is the second logit's lead over the first.

    ``right`` and ``flagged`` are about the clean input. A flag is right only where refusal is.
    """

    key: str
    eps: float
    label: int
    right: bool
    flagged: bool
    clean_answer: int
    clean_score: float
    fooled: bool
    answer: int
    score: float
    fell_to: str | None
    fault: str | None
    linf: float
    l2: float
    snr_db: float | None

    @property
    def survives(self) -> bool:
        return self.right and not self.fooled

    def worse(self, other: float) -> float:
        """The more misleading of this score and another."""
        return min(self.score, other) if self.label else max(self.score, other)


def attacked(
    target: Target, ensemble: Ensemble, samples: Iterable[Sample], limits: Sequence[Limit]
) -> Iterator[list[tuple[Finding, Inputs]]]:
    """Batch by batch, each finding with its inputs. What falls stays fallen at larger budgets."""
    for samples_alike in _batches(samples):
        batch, found = [Standing.of(target, sample) for sample in samples_alike], []
        clean = torch.cat([each.clean for each in batch])
        together = len(batch) == 1 or target.takes_together(samples_alike, clean)
        for limit in sorted(limits):
            for part in [batch] if together else [[each] for each in batch]:
                ensemble.attack(target, part, limit)
            found += [(_finding(target, each, limit), each.inputs) for each in batch]
        yield found


def findings(
    target: Target, ensemble: Ensemble, samples: Iterable[Sample], limits: Sequence[Limit]
) -> list[Finding]:
    return [each for batch in attacked(target, ensemble, samples, limits) for each, _ in batch]


def _batches(samples: Iterable[Sample]) -> Iterator[list[Sample]]:
    """Neighbours of one shape go together, so that nothing is ever padded."""
    batch: list[Sample] = []
    for sample in samples:
        values = list(sample.inputs.values())
        most = _MOST_VALUES_ON_CPU if values[0].device.type == "cpu" else _MOST_VALUES
        full = (len(batch) + 1) * max(each.numel() for each in values) > most
        if batch and (full or _shapes(sample) != _shapes(batch[0])):
            yield batch
            batch = []
        batch.append(sample)
    if batch:
        yield batch


def _shapes(sample: Sample) -> list[tuple[int, ...]]:
    return [tuple(each.shape) for each in sample.inputs.values()]


def _finding(target: Target, standing: Standing, limit: Limit) -> Finding:
    sample, name = standing.sample, limit.modalities[0]
    clean, worst = (target.logits(outputs)[0] for outputs in (standing.clean, standing.outputs))
    flagged, correct = not target.passes(standing.clean), int(clean.argmax()) == sample.label
    refusal_is_right = target.accepts and sample.label == 0
    change = standing.inputs[name] - sample.inputs[name]
    signal, noise = float(sample.inputs[name].norm()), float(change.norm())
    return Finding(
        key=sample.key,
        eps=limit.eps,
        label=sample.label,
        right=refusal_is_right if flagged else correct,
        flagged=flagged,
        clean_answer=int(clean.argmax()),
        clean_score=float(clean[1] - clean[0]),
        fooled=standing.fooled,
        answer=int(worst.argmax()),
        score=float(worst[1] - worst[0]),
        fell_to=standing.fell_to,
        fault=standing.fault,
        linf=float(change.abs().max()),
        l2=noise,
        snr_db=20 * math.log10(signal / noise) if signal and noise else None,
    )
