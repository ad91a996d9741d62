"""Gathering the jobs' results into the run's ``results.json`` and ``report.html``."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

from asvadv.errors import AsvadvError
from asvadv.evaluation.metrics import built_in_metrics
from asvadv.evaluation.outcomes import (
    CLEAN,
    NO_DEFENSE,
    WORST_CASE,
    Outcome,
    read_outcomes,
    worst_case,
)
from asvadv.evaluation.rows import Row, difference_rows, rows
from asvadv.evaluation.transforms import listed
from asvadv.experiment.job import Job
from asvadv.experiment.record import RECORD_FILE
from asvadv.report.page import write_page
from asvadv.report.results import COLUMN_KEYS, RESULTS_FILE, Results
from asvadv.report.text import as_summary, as_text

__all__ = ["write_report"]

_DISPLAY_KEYS = ("title", "note", "x", "paper")
_FROM_OUTCOMES = ("worst_case", "compare_with", "metrics")


def write_report(
    job: Job, title: str, sections: Sequence[Mapping[str, Any]], eps: float = 0.0
) -> None:
    """Report what is finished and current. ``docs/recipes.md`` lists the keys of a section."""
    data = Results.read(job.input("data"))
    results = Results(title=title, data=data.data, synthetic=data.synthetic, warnings=data.warnings)
    selected = job.systems()
    sources = [
        [
            folder
            for step in listed(section["step"])
            for folder in _folders(job, step, section.get("systems", selected), results)
        ]
        for section in sections
    ]
    parts = {folder: Results.read(folder) for folder in dict.fromkeys(chain(*sources))}
    outcomes, headlines = cache(read_outcomes), []
    for section, folders in zip(sections, sources, strict=True):
        for folder in folders:
            results.absorb(parts[folder])
        shown = [row for folder in folders for row in parts[folder].rows]
        if "rows" not in section or any(map(section.get, _FROM_OUTCOMES)):
            own = [each for folder in folders for each in outcomes(folder)]
            everything = (each for folder in parts for each in outcomes(folder))
            made = _from_outcomes(section, own, everything, eps)
            is_added = "rows" in section and not (
                section.get("compare_with") or section.get("metrics")
            )
            shown = [*shown, *made] if is_added else made
            results.absorb(Results(warnings=_unmet(job, section, folders, own, made)))
        wanted = section.get("rows", {})
        if section.get("compare_with") or section.get("metrics"):
            wanted = {key: value for key, value in wanted.items() if key != "metric"}
        shown = [row for row in shown if _matches(row, wanted)]
        results.absorb(Results(rows=shown))
        if shown and "title" in section:
            results.views.append(_view(section, shown, section.get("systems", selected)))
            headlines += results.views[-1:] * bool(section.get("headline"))
    if not results.rows:
        raise AsvadvError("there are no current results to report; start from an earlier --stage")
    exp_dir = job.options.exp_dir
    results.write(exp_dir)
    write_page(exp_dir / "report.html", {exp_dir: results})
    print(as_summary(exp_dir, results, headlines) if headlines else as_text({exp_dir: results}))


def _matches(row: Row, wanted: Mapping[str, Any]) -> bool:
    return all(key not in row or row[key] in listed(value) for key, value in wanted.items())


def _from_outcomes(
    section: Mapping[str, Any], shown: list[Outcome], everything: Iterable[Outcome], eps: float
) -> list[Row]:
    """The worst case is over the whole report: within its ``eps``, or else at each budget shown."""
    if section.get("worst_case"):
        settings = {each.setting for each in shown}
        cells = {
            setting.worst(eps or setting.eps) for setting in settings if setting.attack != CLEAN
        }
        worst = worst_case(everything, sorted({cell.eps for cell in cells}))
        shown = [each for each in shown if each.setting.attack != WORST_CASE]
        shown += [each for each in worst if each.setting in cells]
    if reference := section.get("compare_with"):
        return difference_rows(shown, reference)
    named = [m for m in listed(section.get("rows", {}).get("metric")) if m in built_in_metrics()]
    return rows(shown, listed(section.get("metrics")) or named or ["accuracy_pct"])


def _unmet(
    job: Job,
    section: Mapping[str, Any],
    folders: Sequence[Path],
    own: Sequence[Outcome],
    made: Sequence[Row],
) -> list[str]:
    """A warning for what a section asks in vain. A reference may be left out by ``--systems``."""
    asked = " and ".join(filter(section.get, _FROM_OUTCOMES))
    systems = {each.setting.system for each in own}
    if not (asked and folders):
        return []
    if not own:
        cause = "its steps kept no outcomes; if an earlier release ran them, remove their folders"
    elif section.get("worst_case") and all(each.setting.attack == CLEAN for each in own):
        cause = "its steps ran no attack"
    elif (reference := section.get("compare_with")) and not made:
        job.say(f"nothing is compared with {reference}: it and another system must be selected")
        if reference not in systems or len(systems) < 2:
            return []
        cause = "the systems share no example and setting"
    else:
        return []
    return [f"The section '{section.get('title', section['step'])}' has no {asked}: {cause}."]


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
    section: Mapping[str, Any], found: Sequence[Row], systems: Sequence[str]
) -> dict[str, Any]:
    shown = section.get("attacks")
    # Each defence gets a line of its own, so that the attacks on it stand side by side.
    defenses = list(dict.fromkeys(row["defense"] for row in found))
    keys = [key for key in COLUMN_KEYS if key != "defense" or defenses == [NO_DEFENSE]]
    lines = {} if "defense" in keys else {"defenses": defenses}
    if section.get("line_per_condition"):
        keys.remove("condition")
        lines["conditions"] = list(dict.fromkeys(row.get("condition") for row in found))
    columns = {
        tuple(map(row.get, keys)): {key: row[key] for key in keys if key in row}
        for row in found
        if shown is None or row["attack"] in shown
    }
    return {
        **{key: section[key] for key in _DISPLAY_KEYS if key in section},
        "systems": [system for system in systems if any(row["system"] == system for row in found)],
        **lines,
        "columns": sorted(columns.values(), key=lambda column: column["attack"] != CLEAN),
    }
