"""Gathering the jobs' results into the run's ``results.json`` and ``report.html``."""

from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from asvadv.errors import AsvadvError
from asvadv.evaluation.outcomes import (
    CLEAN,
    NO_DEFENSE,
    Outcome,
    Row,
    accuracy_rows,
    difference_rows,
    read_outcomes,
    worst_case,
)
from asvadv.experiment.job import Job
from asvadv.experiment.record import RECORD_FILE
from asvadv.report.page import write_page
from asvadv.report.results import COLUMN_KEYS, RESULTS_FILE, Results
from asvadv.report.text import as_text

__all__ = ["write_report"]

_DISPLAY_KEYS = ("title", "note", "x", "paper")


def write_report(
    job: Job, title: str, sections: Sequence[Mapping[str, Any]], eps: float = 0.0
) -> None:
    """Report what is finished and current. ``docs/recipes.md`` lists the keys of a section."""
    data = Results.read(job.input("data"))
    results = Results(title=title, data=data.data, warnings=data.warnings)
    selected = job.systems()
    sources = [
        [
            folder
            for step in _listed(section["step"])
            for folder in _folders(job, step, section.get("systems", selected), results)
        ]
        for section in sections
    ]
    parts = {folder: Results.read(folder) for folder in dict.fromkeys(chain(*sources))}
    outcomes = {folder: read_outcomes(folder) for folder in parts}
    worst = worst_case((o for found in outcomes.values() for o in found), eps)
    for section, folders in zip(sections, sources, strict=True):
        for folder in folders:
            results.absorb(parts[folder])
        if "rows" in section:
            rows = [r for f in folders for r in parts[f].rows if _matches(r, section["rows"])]
        else:
            rows = _from_outcomes(section, [o for f in folders for o in outcomes[f]], worst)
        results.absorb(Results(rows=rows))
        if rows and "title" in section:
            results.views.append(_view(section, rows, section.get("systems", selected)))
    if not results.rows:
        raise AsvadvError("there are no current results to report; start from an earlier --stage")
    exp_dir = job.options.exp_dir
    results.write(exp_dir)
    write_page(exp_dir / "report.html", {exp_dir: results})
    print(as_text({exp_dir: results}))


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _matches(row: Row, wanted: Mapping[str, Any]) -> bool:
    return all(key not in row or row[key] in _listed(value) for key, value in wanted.items())


def _from_outcomes(
    section: Mapping[str, Any], shown: list[Outcome], worst: Sequence[Outcome]
) -> list[Row]:
    if section.get("worst_case"):
        systems = {outcome.system for outcome in shown}
        shown = [*shown, *(outcome for outcome in worst if outcome.system in systems)]
    reference = section.get("compare_with")
    return difference_rows(shown, reference) if reference else accuracy_rows(shown)


def _folders(job: Job, step: str, systems: Sequence[str], results: Results) -> list[Path]:
    """A step's current job folders; work that is left out earns a warning."""
    exp_dir = job.options.exp_dir
    names = [step]
    for system in systems:
        by_detector = sorted((exp_dir / step / system).glob(f"*/{RECORD_FILE}"))
        names += [f"{step}/{system}", *(f"{step}/{system}/{r.parent.name}" for r in by_detector)]
    folders = []
    for name in names:
        if (exp_dir / name / RECORD_FILE).exists():
            if reason := job.why_unusable(name):
                results.absorb(Results(warnings=[f"Left out of this report: {reason}."]))
            elif (exp_dir / name / RESULTS_FILE).exists():  # a step with no video has none
                folders.append(job.input(name))
    return folders


def _view(
    section: Mapping[str, Any], rows: Sequence[Row], systems: Sequence[str]
) -> dict[str, Any]:
    shown = section.get("attacks")
    # Each defence gets a line of its own, so that the attacks on it stand side by side.
    defenses = list(dict.fromkeys(row["defense"] for row in rows))
    keys = [key for key in COLUMN_KEYS if key != "defense" or defenses == [NO_DEFENSE]]
    lines = {} if "defense" in keys else {"defenses": defenses}
    if section.get("line_per_condition"):
        keys.remove("condition")
        lines["conditions"] = list(dict.fromkeys(row.get("condition") for row in rows))
    columns = {
        tuple(map(row.get, keys)): {key: row[key] for key in keys if key in row}
        for row in rows
        if shown is None or row["attack"] in shown
    }
    return {
        **{key: section[key] for key in _DISPLAY_KEYS if key in section},
        "systems": [system for system in systems if any(row["system"] == system for row in rows)],
        **lines,
        "columns": sorted(columns.values(), key=lambda column: column["attack"] != CLEAN),
    }
