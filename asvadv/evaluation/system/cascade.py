"""A saved cascade of a detector, a countermeasure and a verifier, as a system."""

from typing import Any

import torch
from torch import Tensor

from asvadv.data import FRAME_RATE
from asvadv.defenses import Cascade
from asvadv.evaluation.system.base import TINY, Response, System, detector_margin
from asvadv.models.clips import BOUNDS
from asvadv.threats.batch import ENROLMENT, Inputs


class CascadeSystem(System):
    """A cascade's verifier, with its detector and its countermeasure as two decision stages."""

    def __init__(self, cascade: Cascade, name: str, fpr: float | None = None, **more: Any) -> None:
        super().__init__(None, name, binary=True, **more)
        self.cascade, self.stages = cascade, 2
        self.frame_rate = FRAME_RATE if cascade.takes_video else None
        self.max_distance, self._min_log_odds, self.threshold = cascade.thresholds.at(fpr)

    def embed(self, inputs: Inputs, lengths: Tensor | None = None) -> Tensor:
        return self.cascade.enrol(inputs)

    def respond(self, inputs: Inputs, lengths: Tensor | None = None) -> Response:
        inputs, rows = self.received(inputs), len(inputs[ENROLMENT])
        clip = {k: v.expand(rows, *v.shape[1:]) for k, v in inputs.items() if k in BOUNDS}
        distance, odds, cosine = self.cascade(clip, inputs[ENROLMENT]).unbind(1)
        # The countermeasure refuses a score that equals its threshold.
        margins = detector_margin(distance, self.max_distance), odds - self._min_log_odds - TINY
        return Response(torch.stack([0 * cosine, cosine - self.threshold, *margins], 1).float())
