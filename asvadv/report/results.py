"""``results.json``; ``docs/formats.md`` describes it."""

import math
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from asvadv.errors import AsvadvError
from asvadv.files import read_json, write_json

RESULTS_FILE = "results.json"
COLUMN_KEYS = ("attack", "defense", "eps", "metric", "fpr", "condition")
# The kind of chart that opens an audit's report.
ROBUSTNESS = "robustness"
_FORMAT = 1
_FIRST_SYNTHETIC_WARNING = "The data is synthetic: these figures say nothing about real speech."
_NUMBER = (int, float)
_REQUIRED: dict[str, dict[str, Any]] = {
    "rows": {"system": str, "attack": str, "metric": str, "value": _NUMBER},
    "views": {"title": str, "systems": list, "columns": list},
    "checks": {"system": str, "check": str, "detail": str},
    "charts": {"group": str, "title": str, "series": list},
    "examples": {"system": str, "clean_audio": str, "adversarial_audio": str},
}
_SUMMARY_EXAMPLE = {"verdict": "", "void": [], "facts": {}, "advice": []}


def row_key(row: dict[str, Any]) -> tuple[Any, ...]:
    """What tells one result from another."""
    return row["system"], row.get("reference"), *(row.get(key) for key in COLUMN_KEYS)


def _is_finite(value: Any) -> bool:
    return isinstance(value, _NUMBER) and math.isfinite(value)


@dataclass
class Results:
    """A run's results, and the tables and curves (``views``) that show them."""

    title: str = ""
    data: str = ""
    warnings: list[str] = field(default_factory=list)
    rows: list[dict[str, Any]] = field(default_factory=list)
    views: list[dict[str, Any]] = field(default_factory=list)
    checks: list[dict[str, Any]] = field(default_factory=list)
    examples: list[dict[str, Any]] = field(default_factory=list)
    charts: list[dict[str, Any]] = field(default_factory=list)
    synthetic: bool = False
    summary: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, folder: Path) -> "Results":
        path = folder / RESULTS_FILE
        content = read_json(path, _FORMAT)
        for name in ("warnings", *_REQUIRED):
            if not isinstance(content.get(name, []), list):
                raise AsvadvError(f"{path}: '{name}' must be a list")
        for name, required in _REQUIRED.items():
            for number, entry in enumerate(content.get(name, []), start=1):
                for key, kind in required.items():
                    if not isinstance(entry, dict) or not isinstance(entry.get(key), kind):
                        raise AsvadvError(
                            f"{path}: entry {number} of '{name}' has no valid '{key}'"
                        )
        for number, row in enumerate(content.get("rows", []), start=1):
            interval = row.get("ci95") or [0, 0]
            if not (isinstance(interval, list) and len(interval) == 2) or not all(
                map(_is_finite, [row["value"], row.get("eps") or 0, row.get("std", 0), *interval])
            ):
                raise AsvadvError(
                    f"{path}: row {number}: value, eps, std and ci95 must be finite numbers"
                )
        summary = content.get("summary") or _SUMMARY_EXAMPLE
        for key, example in _SUMMARY_EXAMPLE.items():
            if not isinstance(summary, dict) or not isinstance(summary.get(key), type(example)):
                raise AsvadvError(f"{path}: 'summary' has no valid '{key}'")
        # The first release said it only in this warning.
        content.setdefault("synthetic", _FIRST_SYNTHETIC_WARNING in content.get("warnings", []))
        return cls(**{f.name: content[f.name] for f in fields(cls) if f.name in content})

    def write(self, folder: Path) -> None:
        content = {k: v for k, v in asdict(self).items() if v or k in ("warnings", "rows")}
        write_json(folder / RESULTS_FILE, {"format": _FORMAT, **content})

    def absorb(self, other: "Results") -> None:
        """Add what ``other`` has that is not here yet: one row for each result."""
        known = {row_key(row) for row in self.rows}
        self.rows += [row for row in other.rows if row_key(row) not in known]
        self.warnings += [warning for warning in other.warnings if warning not in self.warnings]
        self.checks += [check for check in other.checks if check not in self.checks]
        self.charts += [chart for chart in other.charts if chart not in self.charts]
        self.examples += [example for example in other.examples if example not in self.examples]
