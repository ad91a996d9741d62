"""The record from which an audit goes on."""

import json
import math
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from asvadv.audit.crew import Crew
from asvadv.errors import AsvadvError
from asvadv.evaluation.outcomes import Outcome, Setting
from asvadv.files import read_json, write_json, write_text

Record = dict[str, Any]
# An example's key, and a budget.
Place = tuple[str, float]

_FORMAT = 1
_SETTINGS, _FINDINGS, SCORES_FILE = "audit.json", "findings.jsonl", "clean_scores.txt"
ROUNDS_FOLDER, CERTIFICATES_FILE = ".rounds", "certificates.txt"
# The settings come last: until they move, the rest is known to be an audit's.
_OUTPUTS = ("results.json", "report.html", SCORES_FILE, _FINDINGS, "adversarial", "examples")
OWN_FILES = (*_OUTPUTS, CERTIFICATES_FILE, ROUNDS_FOLDER, _SETTINGS)
# Format 1's keys, and the fields of an outcome that they hold.
_KEYS = {"right": "clean_correct", "flagged": "clean_flagged", "fault": "gradient_fault"}
_KEYS |= {key: key for key in ("key", "label", "clean_answer", "fooled", "answer", "fell_to")}
_KEYS |= {key: key for key in ("linf", "l2", "snr_db")}
_SCORES = ("clean_score", "score")
_ADDED_KEYS = ("tried", "margin")
_RARE_KEYS = ("parts", "fell_after")
# Marks: the time ran out during its attacks; its score can be pushed no further.
CUT, SETTLED = "cut", "settled"


def refuse_strangers(folder: Path) -> None:
    """Refuse a folder whose files an audit would overwrite."""
    found = [*filter(Path.exists, map(folder.joinpath, OWN_FILES))]
    if found and not (folder / _SETTINGS).exists():
        raise AsvadvError(f"{found[0]}: is there, and no audit made it; use another --out")


def has_findings(folder: Path) -> bool:
    return (path := folder / _FINDINGS).is_file() and path.stat().st_size > 0


class Journal:
    """The outcomes so far, all in ``setting`` but for eps. The file has scores less the threshold.

    ``holds`` says whether stored outcomes are true of today's model.
    """

    def __init__(
        self,
        crew: Crew,
        settings: Mapping[str, Any],
        setting: Setting,
        threshold: float,
        holds: Callable[[list[Outcome]], bool],
    ) -> None:
        folder, self._crew = crew.folder, crew
        self._path, self._setting, self._threshold = folder / _FINDINGS, setting, threshold
        self.records: dict[Place, Record] = {}
        self.superseded: Path | None = None
        self._read_to = 0, 0  # the file's number, and the bytes of it that were read
        content = json.loads(json.dumps({"format": _FORMAT, **settings}))
        with crew.alone():
            is_first, is_new = crew.is_first_to("open"), not (folder / _SETTINGS).exists()
            same = not is_new and _same(read_json(folder / _SETTINGS, _FORMAT), content)
            if not (is_first or same):
                raise crew.refuse()
            self._read()
            if is_first and not is_new and not (same and holds(self.outcomes())):
                self.records, self.superseded = {}, _shelve(folder)
            if is_first:
                write_json(folder / _SETTINGS, content)
                self._rewrite()

    def outcomes(self) -> list[Outcome]:
        return list(map(self.outcome, self.records.values()))

    def refresh(self) -> None:
        """Take in what other processes have added."""
        with self._crew.alone():
            self._read()

    def add(self, records: Iterable[Record]) -> None:
        """They make one line, so they are there whole or not at all."""
        with self._crew.alone(), open(self._path, "ab") as file:
            self._read()
            is_torn = file.tell() > self._read_to[1]  # by a process that was killed
            file.write(b"\n" * is_torn + json.dumps(list(records)).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())
            self._read()

    def revise(self, before: Mapping[Place, Record], after: Mapping[Place, Record]) -> None:
        """Replace records, unless another process has got further with them meanwhile."""
        with self._crew.alone():
            self._read_to = 0, 0  # a new file may have the number of an earlier one
            self._read()
            for place, record in after.items():
                now = self.records[place]
                if now == before[place] or (record.get("margin") or 0) > (now.get("margin") or 0):
                    self.records[place] = record
            self._rewrite()

    def record(self, outcome: Outcome, marks: Collection[str] = ()) -> Record:
        return (
            {key: getattr(outcome, name) for key, name in _KEYS.items()}
            | {key: getattr(outcome, key) - self._threshold for key in _SCORES}
            | {key: getattr(outcome, key) for key in _ADDED_KEYS}
            | {key: getattr(outcome, key) for key in _RARE_KEYS if getattr(outcome, key)}
            | {"eps": outcome.setting.eps, **dict.fromkeys(marks, True)}
        )

    def outcome(self, stored: Record) -> Outcome:
        fields = {name: stored[key] for key, name in _KEYS.items()}
        fields |= {key: stored[key] + self._threshold for key in _SCORES}
        fields |= {key: stored.get(key) for key in (*_ADDED_KEYS, *_RARE_KEYS)}
        fields["flagged"] = stored["flagged"] and not stored["fooled"]
        correct = stored["right"] and not stored["fooled"]
        return Outcome(self._setting._replace(eps=stored["eps"]), correct=correct, **fields)

    def _read(self) -> None:
        """A later record takes the place of an earlier one."""
        with suppress(FileNotFoundError), open(self._path, "rb") as file:
            number = os.fstat(file.fileno()).st_ino
            file.seek(start := self._read_to[1] if number == self._read_to[0] else 0)
            whole, end, _ = file.read().rpartition(b"\n")
            self._read_to = number, start + len(whole + end)
            for line in whole.splitlines():
                with suppress(ValueError, TypeError, KeyError):  # a line cut short is done again
                    found = (each for each in json.loads(line) if self.outcome(each))
                    self.records |= {(each["key"], each["eps"]): each for each in found}

    def _rewrite(self) -> None:
        """A line for each example."""
        lines: dict[str, list[Record]] = {}
        for (key, _), record in self.records.items():
            lines.setdefault(key, []).append(record)
        write_text(self._path, "".join(json.dumps(own) + "\n" for own in lines.values()))


def _same(stored: Mapping[str, Any], now: Mapping[str, Any]) -> bool:
    """Thresholds are computed, so their last digits differ between machines."""
    stored = {"defenses": now["defenses"], **stored}  # which the first release did not record
    return stored.keys() == now.keys() and all(
        math.isclose(value, stored[key], rel_tol=1e-5, abs_tol=1e-6 * (key == "threshold"))
        if isinstance(value, float) and isinstance(stored[key], float)
        else value == stored[key]
        for key, value in now.items()
    )


def _shelve(folder: Path) -> Path:
    shelf = next(p for n in count(1) if not (p := folder / "superseded" / str(n)).exists())
    shelf.mkdir(parents=True)
    for path in filter(Path.exists, map(folder.joinpath, OWN_FILES)):
        path.rename(shelf / path.name)
    return shelf
