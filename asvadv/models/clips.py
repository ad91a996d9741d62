"""How models take audio and video together.

A model with a ``frame_rate`` takes the mapping ``{"audio": (batch, samples), "video": (batch,
frames, 3, height, width)}``, with so many frames for each second and values from 0 to 1. Any
other model takes the waveforms alone.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from asvadv.data.faces import REGIONS
from asvadv.data.video import frame_numbers
from asvadv.errors import AsvadvError
from asvadv.padding import counts_if_padded

Clip = Mapping[str, Tensor]
BOUNDS = {"audio": (-1.0, 1.0), "video": (0.0, 1.0)}


def frame_rate_of(model: object) -> float | None:
    return getattr(model, "frame_rate", None)


def inputs_for(model: object, clip: Clip) -> Any:
    """What a model takes of a clip whose video has all 25 frames a second."""
    rate = frame_rate_of(model)
    if rate is None:
        return clip["audio"]
    video = video_of(clip)
    return {"audio": clip["audio"], "video": video[:, frame_numbers(video.shape[1], rate)]}


def video_of(clip: Clip) -> Tensor:
    if not isinstance(clip, Mapping) or "video" not in clip:
        raise AsvadvError("this model needs video: give it {'audio': ..., 'video': ...}")
    video = clip["video"]
    if video.ndim != 5 or video.shape[2] != 3 or not video.is_floating_point():
        raise AsvadvError(
            "expected video as (batch, frames, 3, height, width) floats from 0 to 1, "
            f"not {video.dtype} {tuple(video.shape)}"
        )
    return video


def with_mouths(clip: Clip) -> Clip:
    """A clip of face crops, cut down to their mouths."""
    if "video" not in clip:
        return clip
    faces = video_of(clip)
    left, top, side = (round(share * faces.shape[-1]) for share in REGIONS["mouth"])
    return {**clip, "video": faces[..., top : top + side, left : left + side]}


def trim_or_tile(values: Tensor, steps: int, lengths: Tensor | None = None) -> Tensor:
    """The first so many steps of axis 1; a shorter input is repeated, without its padding."""
    if (counts := counts_if_padded(lengths, values)) is not None:
        index = torch.arange(steps, device=values.device) % counts.clamp_min(1)[:, None]
        index = index.view(*index.shape, *[1] * (values.ndim - 2))
        return values.gather(1, index.expand(-1, -1, *values.shape[2:]))
    if not torch.jit.is_tracing() and values.shape[1] >= steps:
        return values[:, :steps]
    return values[:, torch.arange(steps, device=values.device) % values.shape[1]]
