"""Certificates by randomised smoothing (Cohen and others, 2019).

They hold for the system that answers by a vote: what it most often says under Gaussian noise. If
the right answer has a probability of at least ``p`` there, no change whose L2 norm is below
``sigma * ppf(p)`` alters the vote.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import torch
from scipy.stats import beta, norm

from asvadv.corpora.sampling import seed_for
from asvadv.errors import AsvadvError
from asvadv.evaluation import judging
from asvadv.evaluation.batching import Batching
from asvadv.evaluation.system import System
from asvadv.files import write_text
from asvadv.threats import Batch

DEFAULT_DRAWS = 10_000
ALPHA = 0.001  # the chance that one certificate is wrong
_SELECTION_DRAWS = 100


class Certificate(NamedTuple):
    """``radius`` is in L2, and 0 where the vote is wrong or in doubt."""

    key: str
    radius: float
    norm: float
    samples: int

    @property
    def snr_db(self) -> float:
        """That of the loudest change which is ruled out; +inf if none is."""
        if not self.radius:
            return math.inf
        return 20 * math.log10(self.norm / self.radius) if self.norm else -math.inf


def write_certificates(path: Path, certificates: Sequence[Certificate]) -> None:
    """With none, those of an earlier run go, since the report no longer speaks of them."""
    lines = [f"{each.key} {each.radius!r} {each.snr_db:.2f}\n" for each in sorted(certificates)]
    if lines:
        write_text(path, "".join(["example l2_radius snr_db\n", *lines]))
    else:
        path.unlink(missing_ok=True)


@dataclass(frozen=True)
class Smoothing:
    sigma: float
    draws: int = DEFAULT_DRAWS

    def __post_init__(self) -> None:
        if not 0 < self.sigma < math.inf:
            raise AsvadvError(f"--certify must be a deviation above 0, not {self.sigma}")
        if self.draws < 1 or not self.radius(self.draws):
            raise AsvadvError(f"--certify-draws {self.draws} can certify nothing: give 10 or more")

    def radius(self, right: int) -> float:
        """From Clopper and Pearson's lower bound on the probability of the right answer."""
        lowest = beta.ppf(ALPHA, right, self.draws - right + 1) if right > 0 else 0
        return float(self.sigma * norm.ppf(lowest)) if lowest > 0.5 else 0.0

    def certify(
        self, system: System, single: Batch, batching: Batching, tick: Callable[[], None]
    ) -> Certificate:
        """A few draws of their own first spare the rest where the vote is wrong."""
        key, wavs = single.examples[0].key, single.inputs["audio"]
        torch.manual_seed(seed_for(single.seed or 0, f"certificate {key}"))
        rows = max(1, batching.verified(system, [single] * 2).max_values // wavs.numel())

        def right_among(draws: int) -> int:
            total = torch.zeros((), dtype=torch.long, device=wavs.device)
            for start in range(0, draws, rows):
                tick()
                with batching.kernels():
                    total += self._votes(system, single, min(rows, draws - start))
            return int(total)

        first = min(_SELECTION_DRAWS, self.draws)
        radius = self.radius(right_among(self.draws)) if 2 * right_among(first) > first else 0.0
        return Certificate(key, radius, float(wavs.norm()), wavs.numel())

    def _votes(self, system: System, single: Batch, rows: int) -> torch.Tensor:
        """An input that a detector flags is rejected, which is right for an impostor or a spoof."""
        inputs = {name: each.expand(rows, *each.shape[1:]) for name, each in single.inputs.items()}
        inputs["audio"] = inputs["audio"] + self.sigma * torch.randn_like(inputs["audio"])
        batch = replace(single, examples=[single.examples[0]] * rows, inputs=inputs)
        outputs = judging.respond(system, batch, check=False).outputs
        logits, refused = system.logits(outputs), 0 if system.binary else -1
        answers = torch.where(system.passes(outputs), logits.argmax(1), refused)
        return ((answers == single.examples[0].label) & ~logits.isnan().any(1)).sum()
