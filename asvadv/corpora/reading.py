"""The options that say how to read a user's data."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from asvadv.data.choices import Choices
from asvadv.files import PathLike


@dataclass(frozen=True)
class Reading:
    """How to read a corpus: the options of these names.

    Messages name only options that the caller has: ``prefix`` starts those of the lists, as in
    ``--dev-protocol``, and ``key_options`` are those that settle a doubt about a list's columns.
    """

    protocol: PathLike | None = None
    trials: PathLike | None = None
    enrolments: PathLike | Sequence[PathLike] = ()
    subset: str | None = None
    label_column: str | None = None
    bonafide_label: str | None = None
    speaker_level: int | None = None
    audio_root: PathLike | None = None
    allow_pipes: bool = False
    prefix: str = "--"
    key_options: tuple[str, ...] = ("--subset", "--label-column", "--bonafide-label")

    def for_dev(
        self,
        protocol: PathLike | None,
        trials: PathLike | None,
        subset: str | None,
        speaker_level: int | None,
        prefix: str = "--dev-",
    ) -> "Reading":
        """Development data has lists of its own, or another subset of ours, and shares the rest."""
        if subset and not (protocol or trials):
            protocol, trials = self.protocol, self.trials
        return replace(
            self,
            protocol=protocol,
            trials=trials,
            subset=subset,
            speaker_level=self.speaker_level if speaker_level is None else speaker_level,
            prefix=prefix,
            key_options=tuple(option for option in self.key_options if option != "--subset"),
        )

    def choices(self) -> Choices:
        return Choices(
            label_column=self.label_column and str(self.label_column),
            bonafide_label=None if self.bonafide_label is None else str(self.bonafide_label),
            subset=self.subset,
            options=self.key_options,
        )

    def enrolment_lists(self) -> list[Path]:
        if isinstance(self.enrolments, str | os.PathLike):
            return [Path(self.enrolments)]
        return list(map(Path, self.enrolments))
