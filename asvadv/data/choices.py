"""What a user has said about a table, where its cells alone do not settle it."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Choices:
    """``options`` are those that the command has for this file; a message names no other."""

    id_columns: tuple[str, ...] = ()
    label_column: str | None = None
    bonafide_label: str | None = None
    subset: str | None = None
    utt2spk: Path | None = None
    subset_may_be_absent: bool = False
    options: Collection[str] = ()

    def advice(self, option: str, text: str, otherwise: str = "") -> str:
        """The end of a message: ``text`` and the option if there is one, else ``otherwise``."""
        ending = f"{text} {option}" if option in self.options else otherwise
        return ending and f"; {ending}"


NO_CHOICES = Choices()
