"""What the suite knows of a system before it attacks."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from asvadv.corpora.sampling import spread
from asvadv.evaluation import evasion, judging
from asvadv.evaluation.batching import Batching
from asvadv.evaluation.examples import ExampleSet
from asvadv.evaluation.system import System
from asvadv.threats import Example
from asvadv.user_code import blamed_on

PROBED_EXAMPLES = 5
FULL_PRECISION = "fp32"


class Tuning(NamedTuple):
    """How a gradient step goes through the system. No verdict depends on it."""

    precision: str = FULL_PRECISION
    quick_kernels: bool = True
    compiled: bool = False


class Traits(NamedTuple):
    """A typical margin between a system's two highest logits, and whether it is random.

    ``takes_logs`` says that it takes the logarithm of a spectrum; ``two_gradients``, that it has a
    gradient of its own beside the one that is restored for the attacks.
    """

    classes: int
    scale: float
    random: bool
    batching: Batching
    takes_logs: bool = False
    two_gradients: bool = False
    tuning: Tuning = Tuning()
    has_gradient: bool = True

    @classmethod
    def probe(
        cls,
        system: System,
        examples: ExampleSet,
        among: Sequence[Example],
        batching: Batching | None = None,
        differentiates: bool = True,
    ) -> "Traits":
        """Unless it ``differentiates``, no backward pass is made."""
        singles = [examples.single(system, each) for each in spread(among, PROBED_EXAMPLES)]
        batching = batching or Batching.probe(system, singles)
        torch.manual_seed(examples.seed)
        margins, variation = [], 0.0
        for single in singles:
            with batching.kernels():
                draws = torch.cat([judging.respond(system, single).outputs for _ in range(2)])
            variation = max(variation, float((draws.amax(0) - draws.amin(0)).max()))
            margins.append(system.logits(draws)[0].topk(2).values.diff().abs())
        scale = float(torch.cat(margins).median()) or 1.0
        has_gradient = takes_logs = False
        if differentiates:
            with blamed_on(f"the model fails on '{singles[0].examples[0].key}'"):
                has_gradient, takes_logs = evasion.graph_of(system, singles[0])
        is_random = variation > judging.TOLERANCE * scale
        classes = system.logits(draws).shape[1]
        return cls(classes, scale, is_random, batching, takes_logs, has_gradient=has_gradient)
