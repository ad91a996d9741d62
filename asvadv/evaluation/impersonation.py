"""Making one speaker's clip pass for another's, by its audio, its video or both."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from asvadv.attacks import GradientAttack, TrialScore
from asvadv.data.ark import Array
from asvadv.data.video import frame_numbers
from asvadv.errors import AsvadvError, suggest
from asvadv.models import Verifier
from asvadv.models.clips import BOUNDS, Clip, frame_rate_of, inputs_for

MODALITIES = {"audio": ("audio",), "video": ("video",), "both": ("audio", "video")}


@dataclass(frozen=True)
class Judge:
    """A verifier, the score above which it accepts, and its embeddings of a set."""

    name: str
    verifier: Verifier
    threshold: float
    embeddings: Mapping[str, Array]
    device: str = "cpu"

    def enrolments(self, keys: Sequence[str]) -> Tensor:
        return torch.from_numpy(np.stack([self.embeddings[key] for key in keys])).to(self.device)

    def rejects(self, candidate: str, template: str) -> bool:
        return bool(self.embeddings[candidate] @ self.embeddings[template] <= self.threshold)

    @torch.no_grad()
    def accepts(self, inputs: Any, template: str) -> np.ndarray:
        return (self.verifier(inputs, self.enrolments([template])) > self.threshold).cpu().numpy()

    def modalities(self, wanted: Sequence[str]) -> list[str]:
        """Those that an attack through this verifier can change."""
        for name in wanted:
            if name not in MODALITIES:
                raise AsvadvError(f"there is no modality '{name}'; {suggest(name, MODALITIES)}")
        return list(wanted) if frame_rate_of(self.verifier) else ["audio"]


@dataclass(frozen=True)
class Forgery:
    """Attacked versions of one clip. Only the frames that the source model saw are changed."""

    clean: Clip
    audio: Tensor
    video_change: Tensor | None = None
    frame_rate: float = 1

    def row(self, number: int) -> "Forgery":
        change = None if self.video_change is None else self.video_change[number, None]
        return Forgery(self.clean, self.audio[number, None], change, self.frame_rate)

    def seen_at(self, rate: float | None, held: bool = False) -> Any:
        """The inputs of a model with that frame rate. If ``held``, a change lasts to the next."""
        if rate is None:
            return self.audio
        count = self.clean["video"].shape[1]
        wanted = np.array(frame_numbers(count, rate))
        video = self.clean["video"][:, wanted].expand(len(self.audio), -1, -1, -1, -1)
        if self.video_change is not None:
            changed = np.array(frame_numbers(count, self.frame_rate))
            latest = np.searchsorted(changed, wanted, "right") - 1
            change = self.video_change[:, latest]
            change[:, (changed[latest] != wanted) & (not held)] = 0
            video = (video + change).clamp(*BOUNDS["video"])
        return {"audio": self.audio, "video": video}


def forge(
    verifier: Verifier,
    clip: Clip,
    aims: Tensor,
    attack: GradientAttack,
    eps: Sequence[float],
    modality: str,
) -> Forgery:
    """Raise the clip's score against each row of ``aims``, within that row's ``eps``."""
    given, rate = inputs_for(verifier, clip), frame_rate_of(verifier)
    seen = given if rate else {"audio": given}
    inputs = {name: values.expand(len(aims), *values.shape[1:]) for name, values in seen.items()}
    attack = attack.replace(
        eps=dict.fromkeys(MODALITIES[modality], tuple(eps)),
        bounds={name: BOUNDS[name] for name in seen},
        objective=TrialScore(),
        targeted=False,
    )
    forged = attack(_Aimed(verifier), inputs | {"aim": aims}, torch.zeros(len(aims)))
    if rate is None or modality == "audio":
        return Forgery(clip, forged["audio"])
    return Forgery(clip, forged["audio"], forged["video"] - seen["video"], rate)


class _Aimed(nn.Module):
    def __init__(self, verifier: Verifier) -> None:
        super().__init__()
        self.verifier = verifier

    def forward(self, inputs: Clip) -> Tensor:
        return self.verifier(inputs if "video" in inputs else inputs["audio"], inputs["aim"])
