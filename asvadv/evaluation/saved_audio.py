"""Adversarial audio kept as Kaldi data dirs."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

from torch import Tensor

from asvadv.data import SAMPLE_RATE, DataDir, Utterance, write_audio


class AudioSaver:
    """Writes ``<folder>/<name>``, a data dir of float WAV files, for each name that is added to."""

    def __init__(self, folder: Path, source: DataDir) -> None:
        self._folder = folder
        self._source = source
        self._saved: dict[Path, list[Utterance]] = defaultdict(list)

    def add(self, name: str, ids: Sequence[str], audio: Sequence[Tensor]) -> None:
        folder = self._folder / quote(name, safe="")
        for key, samples in zip(ids, audio, strict=True):
            path = (folder / "wav" / f"{quote(key, safe='')}.wav").absolute()
            write_audio(path, samples.cpu().numpy())
            origin = self._source[key]
            seconds = len(samples) / SAMPLE_RATE
            self._saved[folder].append(
                Utterance(key, origin.speaker, str(path), seconds, origin.label)
            )

    def finish(self) -> None:
        """Write the tables."""
        for folder, utterances in self._saved.items():
            DataDir(utterances).write(folder)
