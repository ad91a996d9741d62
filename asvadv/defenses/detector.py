"""Detecting adversarial inputs by how much a transform moves the model's outputs."""

import math
from collections.abc import Callable, Iterable

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from asvadv.errors import AsvadvError, some_of
from asvadv.files import PathLike, read_json, write_json
from asvadv.metrics.curves import sorted_scores

_FORMAT = 1


class ScoreDifferenceDetector(nn.Module):
    """Flags an input when the model's outputs on it and on its transform lie far apart.

    With a vocoder and a verifier's scores this is Wu 2022. With a median filter and a
    classifier's posteriors it is feature squeezing. ``model`` gets the input, then any
    further arguments of the call, and returns ``(batch,)`` or ``(batch, outputs)``.

    Example
    -------
    >>> detector = ScoreDifferenceDetector(lambda x: x.sum(1), torch.round)
    >>> genuine = torch.linspace(0, 0.2, 100)[:, None]
    >>> detector.calibrate(detector.distance(genuine), [0.05])
    >>> detector(torch.tensor([[0.1], [0.4]]), fpr=0.05)
    tensor([False,  True])
    """

    def __init__(self, model: Callable[..., Tensor], transform: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.model = model
        self.transform = transform
        self.thresholds: dict[float, float] = {}

    def outputs(self, inputs: Tensor, *context: Tensor) -> tuple[Tensor, Tensor]:
        """The model's outputs on the inputs, and on their transform."""
        return self.model(inputs, *context), self.model(self.transform(inputs), *context)

    def distance(self, inputs: Tensor, *context: Tensor) -> Tensor:
        """``(batch,)`` L1 distances between the two ``outputs``."""
        return l1_distance(*self.outputs(inputs, *context))

    def calibrate(self, distances: ArrayLike | Tensor, rates: Iterable[float]) -> None:
        """Set, for each false-positive rate, the lowest threshold that keeps within it.

        ``distances`` must come from genuine development data, and number ``1 / rate`` or more.
        """
        values = distances.detach().cpu() if isinstance(distances, Tensor) else distances
        ordered = sorted_scores(np.asarray(values), "genuine")
        for rate in rates:
            if not 0 < rate < 1:
                raise AsvadvError(f"a false-positive rate must lie between 0 and 1, not {rate}")
            alarms = false_alarms(rate, len(ordered))
            if not alarms:
                raise AsvadvError(
                    f"{len(ordered)} trials are too few for a false-positive rate of {rate:g}"
                )
            self.thresholds[rate] = float(ordered[-1 - alarms])

    def threshold(self, fpr: float) -> float:
        """The threshold that ``calibrate`` set for the false-positive rate ``fpr``."""
        if fpr not in self.thresholds:
            known = some_of((f"{rate:g}" for rate in self.thresholds), 12)
            raise AsvadvError(f"no threshold is set for the rate {fpr:g}; there are: {known}")
        return self.thresholds[fpr]

    @torch.no_grad()
    def forward(self, inputs: Tensor, *context: Tensor, fpr: float = 0.05) -> Tensor:
        """``(batch,)`` booleans, true where the distance is above the threshold or not a number."""
        return ~(self.distance(inputs, *context) <= self.threshold(fpr))

    def save_thresholds(self, path: PathLike) -> None:
        """Write the calibrated thresholds to a JSON file."""
        entries = [{"fpr": rate, "threshold": value} for rate, value in self.thresholds.items()]
        write_json(path, {"format": _FORMAT, "thresholds": entries})

    def load_thresholds(self, path: PathLike) -> None:
        """Replace the thresholds by those that ``save_thresholds`` wrote."""
        content = read_json(path, _FORMAT)
        try:
            self.thresholds = {
                float(e["fpr"]): float(e["threshold"]) for e in content["thresholds"]
            }
        except (KeyError, TypeError, ValueError) as error:
            raise AsvadvError(f"{path}: 'thresholds' must list 'fpr' and 'threshold'") from error


def l1_distance(plain: Tensor, transformed: Tensor) -> Tensor:
    return (plain - transformed).abs().reshape(len(plain), -1).sum(1)


def false_alarms(rate: float, trials: int) -> int:
    """How many of so many genuine trials a rate lets be flagged."""
    return min(trials - 1, math.floor(rate * trials + 1e-9))
