"""An audit's folder: one audit at a time, and a record from which it goes on."""

import json
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from asvadv.errors import AsvadvError
from asvadv.evaluation.outcomes import Outcome, Setting
from asvadv.files import locked, read_json, write_json, write_text

_FORMAT = 1
_SETTINGS, _FINDINGS, SCORES_FILE = "audit.json", "findings.jsonl", "clean_scores.txt"
# The settings come last: until they move, the rest is known to be an audit's.
_OUTPUTS = ("results.json", "report.html", SCORES_FILE, _FINDINGS, "adversarial", "examples")
OWN_FILES = (*_OUTPUTS, _SETTINGS)
# Format 1's keys, and the fields of an outcome that they hold.
_KEYS = {"right": "clean_correct", "flagged": "clean_flagged", "fault": "gradient_fault"}
_KEYS |= {key: key for key in ("key", "label", "clean_answer", "fooled", "answer", "fell_to")}
_KEYS |= {key: key for key in ("linf", "l2", "snr_db")}
_SCORES = ("clean_score", "score")


@contextmanager
def taken(folder: Path) -> Iterator[None]:
    """Refuse a folder that another audit is using, or whose files an audit would overwrite."""
    if not (folder / _SETTINGS).exists():
        for path in filter(Path.exists, map(folder.joinpath, OWN_FILES)):
            raise AsvadvError(f"{path}: is there, and no audit made it; use another --out")
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / ".lock", "w") as lock:
        if not locked(lock.fileno()):
            raise AsvadvError(f"another audit is using {folder}")
        yield


def has_findings(folder: Path) -> bool:
    return (path := folder / _FINDINGS).is_file() and path.stat().st_size > 0


class Journal:
    """The outcomes so far, all in ``setting`` but for eps. The file has scores less the threshold.

    ``holds`` says whether stored outcomes are true of today's model.
    """

    def __init__(
        self,
        folder: Path,
        settings: Mapping[str, Any],
        setting: Setting,
        threshold: float,
        holds: Callable[[list[Outcome]], bool],
    ) -> None:
        self._path, self._setting, self._threshold = folder / _FINDINGS, setting, threshold
        self.outcomes: list[Outcome] = []
        self.superseded: Path | None = None
        content, stored = json.loads(json.dumps({"format": _FORMAT, **settings})), []
        if (folder / _SETTINGS).exists():
            same = _same(read_json(folder / _SETTINGS, _FORMAT), content)
            stored = list(self._read()) if same else []
            if not same or not holds(list(map(self._outcome, stored))):
                stored, self.superseded = [], _shelve(folder)
        self.outcomes = list(map(self._outcome, stored))
        write_json(folder / _SETTINGS, content)
        write_text(self._path, json.dumps(stored) + "\n" if stored else "")

    def add(self, outcomes: Iterable[Outcome]) -> None:
        """They make one line, so they are there whole or not at all."""
        stored = [
            {key: getattr(each, name) for key, name in _KEYS.items()}
            | {key: getattr(each, key) - self._threshold for key in _SCORES}
            | {"eps": each.setting.eps, "tried": each.tried}
            for each in outcomes
        ]
        with open(self._path, "a", encoding="utf-8") as file:
            file.write(json.dumps(stored) + "\n")
            file.flush()
            os.fsync(file.fileno())
        self.outcomes += map(self._outcome, stored)

    def _outcome(self, stored: Mapping[str, Any]) -> Outcome:
        fields = {name: stored[key] for key, name in _KEYS.items()}
        fields |= {key: stored[key] + self._threshold for key in _SCORES}
        fields["flagged"] = stored["flagged"] and not stored["fooled"]
        fields["tried"] = stored.get("tried")
        correct = stored["right"] and not stored["fooled"]
        return Outcome(self._setting._replace(eps=stored["eps"]), correct=correct, **fields)

    def _read(self) -> Iterator[dict[str, Any]]:
        for line in self._path.read_bytes().splitlines() if self._path.exists() else []:
            with suppress(ValueError, TypeError, KeyError):  # a line cut short is done again
                yield from [each for each in json.loads(line) if self._outcome(each)]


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
