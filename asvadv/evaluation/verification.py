"""Scoring and attacking verification trials. The enrolment side is embedded once, beforehand."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from asvadv.attacks import GradientAttack
from asvadv.corpora.sampling import batched, seed_for
from asvadv.data import DataDir, Trial
from asvadv.data.ark import Array
from asvadv.defenses import ScoreDifferenceDetector
from asvadv.errors import AsvadvError
from asvadv.evaluation.batches import single_eps
from asvadv.evaluation.outcomes import LSB
from asvadv.evaluation.targets import ENROLMENT, Sample
from asvadv.metrics.curves import Floats

# From test waveforms and enrolment embeddings to (trials,) scores, or several such.
Scorer = Callable[[Tensor, Tensor], Tensor | tuple[Tensor, ...]]


def trial_key(trial: Trial) -> str:
    return f"{trial.test}~{trial.enrol}"


class _Trials(nn.Module):
    """A verifier as an attack calls it."""

    def __init__(self, verifier: nn.Module) -> None:
        super().__init__()
        self.verifier = verifier

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        return self.verifier(inputs["test"], inputs["enrolment"])


class Watched(nn.Module):
    """A detector's verifier with the outputs that ``UndetectedTrial`` needs."""

    def __init__(self, detector: ScoreDifferenceDetector, draws: int) -> None:
        super().__init__()
        if draws < 1:
            raise AsvadvError(f"the transform must be drawn at least once, not {draws} times")
        self.detector = detector
        self.draws = draws

    def forward(self, wavs: Tensor, enrolment: Tensor) -> Tensor:
        versions = [wavs, *(self.detector.transform(wavs) for _ in range(self.draws))]
        return torch.stack([self.detector.model(each, enrolment) for each in versions], dim=1)


@dataclass(frozen=True)
class Adversary:
    """An attack on the test side, and the module that it is made against."""

    attack: GradientAttack
    victim: nn.Module

    def perturb(self, wavs: Tensor, enrolment: Tensor, is_target: Tensor) -> Tensor:
        """The change is a whole number of 16-bit steps, so a 16-bit file would keep it."""
        eps = single_eps(self.attack)
        labels = ~is_target if self.attack.targeted else is_target
        inputs = {"test": wavs.expand(len(enrolment), -1), "enrolment": enrolment}
        changed = self.attack.replace(eps={"test": eps})(
            _Trials(self.victim), inputs, labels.long()
        )
        most = int(eps / LSB)
        return wavs + LSB * ((changed["test"] - wavs) / LSB).round().clamp(-most, most)


@dataclass(frozen=True)
class TrialBench:
    """A data dir with its embeddings, and how to go through its trials."""

    data: DataDir
    embeddings: Mapping[str, Array]
    batch_size: int = 8
    seed: int = 0
    device: str = "cpu"

    def cosines(self, trials: Sequence[Trial]) -> Floats:
        """``(trials,)`` scores from the stored embeddings, which have norm 1."""
        vectors = {key: self.embeddings[key] for key in {key for t in trials for key in t[:2]}}
        return np.array([vectors[enrol] @ vectors[test] for enrol, test, _ in trials], dtype=float)

    def sample(self, trial: Trial) -> Sample:
        """A trial as the ensemble takes it."""
        arrays = {
            "audio": self.data.load_audio(trial.test),
            ENROLMENT: self.embeddings[trial.enrol],
        }
        inputs = {
            name: torch.tensor(each, device=self.device)[None] for name, each in arrays.items()
        }
        return Sample(trial_key(trial), inputs, int(trial.is_target))

    def scores(
        self, scorer: Scorer, trials: Sequence[Trial], adversary: Adversary | None = None
    ) -> Floats:
        """``(outputs, trials)``, on the test audio as the adversary leaves it.

        Trials of one test utterance go together, so nothing is padded, and clean audio is
        embedded and transformed once. Chance depends on the seed and the utterance.
        """
        by_test = defaultdict(list)
        for number, trial in enumerate(trials):
            by_test[trial.test].append(number)
        found: dict[int, list[float]] = {}
        for key, numbers in by_test.items():
            wavs = torch.from_numpy(self.data.load_audio(key))[None].to(self.device)
            torch.manual_seed(seed_for(self.seed, key))
            batches = batched(numbers, self.batch_size)
            for batch in batches if adversary else [numbers]:
                outputs = self._score(scorer, wavs, [trials[n] for n in batch], adversary)
                found.update(zip(batch, outputs.T.tolist(), strict=True))
        return np.array([found[number] for number in range(len(trials))]).T

    @torch.no_grad()
    def _score(
        self, scorer: Scorer, wavs: Tensor, trials: Sequence[Trial], adversary: Adversary | None
    ) -> Tensor:
        vectors = np.stack([self.embeddings[trial.enrol] for trial in trials])
        enrolment = torch.from_numpy(vectors).to(self.device)
        if adversary:
            is_target = torch.tensor([trial.is_target for trial in trials], device=self.device)
            wavs = adversary.perturb(wavs, enrolment, is_target)
        outputs = scorer(wavs, enrolment)
        stacked = torch.stack(outputs) if isinstance(outputs, tuple) else outputs[None]
        if not stacked.isfinite().all():
            raise AsvadvError(f"utterance '{trials[0].test}' gets a score that is not finite")
        return stacked
