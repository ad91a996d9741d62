"""Adversarial audio kept as Kaldi data dirs."""

from collections.abc import Sequence
from pathlib import Path

from torch import Tensor

from asvadv.data import DataDir, Utterance, write_audio
from asvadv.files import file_name


class AudioSaver:
    """Writes ``<folder>/<name>``, a data dir of float WAV files, for each name that is added to.

    Several processes may add; ``finish`` comes once all of the source is there.
    """

    def __init__(self, folder: Path, source: DataDir) -> None:
        self._folder = folder
        self._source = source

    def add(self, name: str, ids: Sequence[str], audio: Sequence[Tensor]) -> None:
        for key, samples in zip(ids, audio, strict=True):
            write_audio(_file(self._folder / file_name(name), key), samples.cpu().numpy())

    def finish(self) -> None:
        """Write the tables."""
        for folder in self._folder.iterdir():
            DataDir(
                Utterance(u.id, u.speaker, str(_file(folder, u.id)), u.duration, u.label)
                for u in self._source
            ).write(folder)


def _file(folder: Path, key: str) -> Path:
    return (folder / "wav" / f"{file_name(key)}.wav").absolute()
