"""A network that was exported without its input pipeline, and that pipeline."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from asvadv.errors import AsvadvError
from asvadv.loaders.fbanks import FBANK_SETTINGS, TOOLKITS, Fbank
from asvadv.models.clips import trim_or_tile

SETTINGS = (*FBANK_SETTINGS, "steps")


class Exported(nn.Module):
    """Gives ``network`` the waveform times ``scale``, or ``(batch, frames, bands)`` of an fbank.

    With ``steps``, it gets the first so many samples or frames, and a shorter input is repeated.
    The weights of such a network may be constants, so a digest of it joins the state dict.
    """

    def __init__(
        self,
        network: nn.Module,
        digest: bytes,
        fbank: Fbank | None,
        scale: float,
        steps: int | None,
    ) -> None:
        super().__init__()
        self.network, self.scale, self.steps = network, scale, steps
        self.front_end = None if fbank is None else fbank.front_end()
        self.register_buffer("digest", torch.tensor(list(digest), dtype=torch.float32))

    def prepared(self, wavs: Tensor) -> Tensor:
        values = wavs * self.scale if self.front_end is None else self.front_end(wavs)
        return values if self.steps is None else trim_or_tile(values, self.steps)

    def forward(self, wavs: Tensor) -> Any:
        return self.network(self.prepared(wavs))


def existing_file(source: str) -> Path:
    path = Path(source).expanduser()
    if not path.is_file():
        raise AsvadvError(
            f"{source}: {'is a folder: name the file' if path.is_dir() else 'no such file'}"
        )
    return path


def digest_of(*contents: bytes) -> bytes:
    digest = hashlib.sha256()
    for content in contents:
        digest.update(content)
    return digest.digest()


def named_fbank(settings: Mapping[str, str], rate: int) -> Fbank:
    """The fbank of settings that name one."""
    return replace(TOOLKITS["kaldi"], sample_rate=rate).changed(settings)


def waveform_scale(settings: Mapping[str, str], path: Path) -> float:
    if unused := sorted(settings.keys() - {"scale", "steps"}):
        raise AsvadvError(f"{path}: is given waveforms, so the setting '{unused[0]}' has no use")
    return positive(settings, "scale", float) or 1.0


def positive(settings: Mapping[str, str], key: str, kind: type) -> Any:
    if key not in settings:
        return None
    try:
        if 0 < (value := kind(settings[key])) < math.inf:
            return value
    except ValueError:
        pass
    raise AsvadvError(
        f"{key} must be a {'whole ' * (kind is int)}number above 0, not '{settings[key]}'"
    )


def pipeline_notes(fbank: Fbank | None, steps: int | None) -> list[str]:
    notes = []
    if fbank is not None:
        notes.append(
            f"The model was given Kaldi's fbank of {fbank.n_mels} bands, with the window "
            f"'{fbank.window}', audio at full scale {fbank.scale:g}, and each band's mean "
            f"{'removed' if fbank.remove_mean else 'kept'}."
        )
    if steps is not None:
        notes.append(
            f"The model takes {steps} {'frames' if fbank else 'samples'}: a longer utterance was "
            "cut there, and a shorter one repeated."
        )
    return notes
