"""The Kaldi fbanks that toolkits give their models, by name, and the user's changes to them."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from asvadv.errors import AsvadvError, suggest
from asvadv.features import KaldiFbank

_PARSERS: dict[str, Callable[[str], Any]] = {
    "window": str,
    "scale": float,
    "remove_mean": lambda word: bool(["false", "true"].index(word.lower())),
    "n_mels": int,
    "frame_ms": float,
    "hop_ms": float,
}
FBANK_SETTINGS = ("fbank", *_PARSERS)


@dataclass(frozen=True)
class Fbank:
    """The arguments of ``KaldiFbank``."""

    window: str
    scale: float
    remove_mean: bool = True
    n_mels: int = 80
    frame_ms: float = 25
    hop_ms: float = 10
    sample_rate: int = 16000

    def changed(self, settings: Mapping[str, str]) -> "Fbank":
        """With a source's settings: a toolkit's name under ``fbank``, then single values."""
        fbank = self
        if (name := settings.get("fbank")) is not None:
            if name not in TOOLKITS:
                raise AsvadvError(f"there is no fbank '{name}'; {suggest(name, TOOLKITS)}")
            fbank = replace(self, window=TOOLKITS[name].window, scale=TOOLKITS[name].scale)
        for key in settings.keys() & _PARSERS.keys():
            try:
                fbank = replace(fbank, **{key: _PARSERS[key](settings[key])})
            except ValueError as error:
                wanted = "true or false" if key == "remove_mean" else "a number"
                raise AsvadvError(f"{key} must be {wanted}, not '{settings[key]}'") from error
        return fbank

    def front_end(self) -> KaldiFbank:
        return KaldiFbank(**asdict(self))


TOOLKITS = {
    "wespeaker": Fbank("hamming", 32768),
    "3dspeaker": Fbank("povey", 1),
    "kaldi": Fbank("povey", 32768),
}
