"""The malicious-sample detector of Ramesh 2022: a countermeasure with feature squeezing."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from asvadv.data.audio import SAMPLE_RATE
from asvadv.data.video import SAMPLES_PER_FRAME, frames_in
from asvadv.defenses.detector import ScoreDifferenceDetector, l1_distance
from asvadv.errors import AsvadvError
from asvadv.models.clips import BOUNDS, Clip, frame_rate_of, inputs_for, video_of


class Screen(ScoreDifferenceDetector):
    """Compares a countermeasure's posteriors on a clip with those on its squeezed copy."""

    def __init__(self, countermeasure: nn.Module, squeezers: Mapping[str, nn.Module]) -> None:
        super().__init__(_Posteriors(countermeasure), _Squeezed(squeezers))
        self.frame_rate = frame_rate_of(countermeasure)

    def scores(self, clip: Clip) -> Tensor:
        """``(batch, 2)``: the distance, and the log-odds of bona fide. The video shows mouths."""
        plain, squeezed = self.outputs(self._taken(clip))
        return torch.stack([l1_distance(plain, squeezed), _log_odds(plain)], 1)

    def log_odds(self, clip: Clip) -> Tensor:
        """``(batch,)``: the second of the ``scores``, at half their cost."""
        return _log_odds(self.model(self._taken(clip)))

    def _taken(self, clip: Clip) -> Any:
        return clip if self.frame_rate else {"audio": clip["audio"]}


def _log_odds(posteriors: Tensor) -> Tensor:
    return posteriors[:, 1].log() - posteriors[:, 0].log()


class _Posteriors(nn.Module):
    """A model that hears a fixed number of ``seconds`` gets all of a clip, window by window."""

    def __init__(self, countermeasure: nn.Module) -> None:
        super().__init__()
        self.countermeasure = countermeasure

    def forward(self, clip: Clip) -> Tensor:
        windows = self._windows(clip)
        joined = {name: torch.cat([window[name] for window in windows]) for name in clip}
        logits = self.countermeasure(inputs_for(self.countermeasure, joined))
        # In single precision, a confident model's posteriors would all be equal.
        precise = torch.float32 if logits.device.type == "mps" else torch.float64
        return logits.to(precise).unflatten(0, (len(windows), -1)).mean(0).softmax(1)

    def _windows(self, clip: Clip) -> list[Clip]:
        seconds, total = getattr(self.countermeasure, "seconds", None), clip["audio"].shape[1]
        if seconds is None or total <= (samples := round(seconds * SAMPLE_RATE)):
            return [clip]
        count, last = frames_in(samples), (total - samples) // SAMPLES_PER_FRAME
        if "video" in clip:
            last = max(0, min(last, video_of(clip).shape[1] - count))
        steps = {"audio": (SAMPLES_PER_FRAME, samples), "video": (1, count)}
        return [
            {name: clip[name][:, first * steps[name][0] :][:, : steps[name][1]] for name in clip}
            for first in (*range(0, last, count), last)
        ]


class _Squeezed(nn.Module):
    def __init__(self, squeezers: Mapping[str, nn.Module]) -> None:
        super().__init__()
        if not squeezers or not squeezers.keys() <= BOUNDS.keys():
            raise AsvadvError(f"squeezers must be for 'audio', 'video' or both: {list(squeezers)}")
        self.squeezers = nn.ModuleDict({k: v for k, v in squeezers.items() if v is not None})

    def forward(self, clip: Clip) -> Clip:
        return {k: self.squeezers[k](v) if k in self.squeezers else v for k, v in clip.items()}
