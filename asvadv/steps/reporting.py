"""Gathering the jobs' results into the run's ``results.json`` and ``report.html``."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

from asvadv.errors import AsvadvError
from asvadv.evaluation.metrics import built_in_metrics
from asvadv.evaluation.outcomes import CLEAN, NO_DEFENSE, WORST_CASE, read_outcomes, worst_case
from asvadv.evaluation.rows import Row, difference_rows, rows
from asvadv.experiment.job import Job
from asvadv.experiment.record import RECORD_FILE
from asvadv.plugins import listed
from asvadv.report.page import write_page
from asvadv.report.results import COLUMN_KEYS, RESULTS_FILE, Results
from asvadv.report.text import as_summary, as_text

__all__ = ["write_report"]

Section = Mapping[str, Any]
_DISPLAY_KEYS = ("title", "note", "x", "paper")
_FROM_OUTCOMES = ("worst_case", "compare_with", "metrics")


def write_report(job: Job, title: str, sections: Sequence[Section], eps: float = 0.0) -> None:
    """Gather the finished jobs' results into the experiment's ``results.json`` and ``report.html``.

    Each of the ``sections`` is a table or a curve, and ``docs/recipes.md`` lists their keys. A
    section's worst case is taken within the budget ``eps`` or, if that is 0, at each budget that it
    shows. Jobs that are out of date are left out, with a warning.
    """
    data = Results.read(job.input("data"))
    results = Results(title=title, data=data.data, synthetic=data.synthetic, warnings=data.warnings)
    selected = job.systems()
    sources = [_folders(job, each, each.get("systems", selected), results) for each in sections]
    parts = {folder: Results.read(folder) for folder in dict.fromkeys(chain(*sources))}
    outcomes, headlines = cache(read_outcomes), []
    for section, folders in zip(sections, sources, strict=True):
        for folder in folders:
            results.absorb(parts[folder])
        own = [row for folder in folders for row in parts[folder].rows]
        if "rows" in section and not any(map(section.get, _FROM_OUTCOMES)):
            shown = [row for row in own if _matches(row, section["rows"])]
        else:
            everything = (each for folder in parts for each in outcomes(folder))
            kept = {(o.setting, o.key, o.group): o for f in folders for o in outcomes(f)}.values()
            shown = _from_outcomes(section, own, list(kept), everything, eps)
            results.absorb(Results(warnings=_unmet(job, section, kept, shown) if own else []))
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
    section: Section, stored: list[Row], shown: list[Any], everything: Iterable[Any], eps: float
) -> list[Row]:
    """The worst case is over the whole report: within its ``eps``, or else at each budget shown."""
    if section.get("worst_case"):
        cells = {o.setting.worst(eps or o.setting.eps) for o in shown if o.setting.attack != CLEAN}
        worst = worst_case(everything, sorted({cell.eps for cell in cells}))
        shown = [each for each in shown if each.setting.attack != WORST_CASE]
        shown += [each for each in worst if each.setting in cells]
    wanted = dict(section.get("rows", {}))
    if reference := section.get("compare_with"):
        wanted.pop("metric", None)
        made = difference_rows(shown, reference)
    elif metrics := listed(section.get("metrics")):
        wanted.pop("metric", None)
        made = rows(shown, metrics)
    elif "rows" in section:
        metrics = [name for name in built_in_metrics() if any(r["metric"] == name for r in stored)]
        made = stored + rows((each for each in shown if each.setting.attack == WORST_CASE), metrics)
    else:
        made = rows(shown, ["accuracy_pct"])
    return [row for row in made if _matches(row, wanted)]


def _unmet(job: Job, section: Section, kept: Collection[Any], shown: list[Row]) -> list[str]:
    """A warning for what a section asks in vain; but ``--systems`` may leave a reference out."""
    if not kept:
        cause = "its steps kept no outcomes; if an earlier release ran them, remove their folders"
    elif section.get("worst_case") and all(each.setting.attack == CLEAN for each in kept):
        cause = "its steps ran no attack, so it has no worst case"
    elif section.get("metrics") and (section.get("compare_with") or not shown):
        cause = "its metrics have no value for these steps, or compare_with takes their place"
    else:
        if section.get("compare_with") and not shown:
            job.say(
                f"the comparison with {section['compare_with']} is left out, since it needs that "
                "system and another one in --systems"
            )
        return []
    return [f"The section '{section.get('title', section['step'])}' is incomplete: {cause}."]


def _folders(job: Job, section: Section, systems: Sequence[str], results: Results) -> list[Path]:
    """Its steps' current job folders; work that is left out earns a warning."""
    exp_dir, names = job.options.exp_dir, []
    for step in listed(section["step"]):
        names.append(step)
        for own in (f"{step}/{system}" for system in systems):
            by_detector = sorted((exp_dir / own).glob(f"*/{RECORD_FILE}"))
            names += [own, *(f"{own}/{record.parent.name}" for record in by_detector)]
    folders = []
    for name in names:
        if (exp_dir / name / RECORD_FILE).exists():
            if reason := job.why_unusable(name):
                results.absorb(Results(warnings=[f"Left out of this report: {reason}."]))
            elif (exp_dir / name / RESULTS_FILE).exists():  # a step with no video has none
                folders.append(job.input(name))
    return folders


def _view(section: Section, found: Sequence[Row], systems: Sequence[str]) -> dict[str, Any]:
    # Each defence gets a line of its own, so that the attacks on it stand side by side.
    defenses = list(dict.fromkeys(row["defense"] for row in found))
    keys = [key for key in COLUMN_KEYS if key != "defense" or defenses == [NO_DEFENSE]]
    lines: dict[str, Any] = {} if "defense" in keys else {"defenses": defenses}
    if section.get("line_per_condition"):
        keys.remove("condition")
        lines["conditions"] = list(dict.fromkeys(row.get("condition") for row in found))
    if reference := section.get("compare_with"):
        note = f"{section.get('note', '')} Each cell is {reference}'s accuracy minus this system's."
        lines |= {"reference": reference, "note": note.strip()}
    shown = (row for row in found if row["attack"] in (section.get("attacks") or [row["attack"]]))
    columns = {tuple(map(r.get, keys)): {k: r[k] for k in keys if k in r} for r in shown}
    return {
        **{key: section[key] for key in _DISPLAY_KEYS if key in section},
        "systems": [system for system in systems if any(row["system"] == system for row in found)],
        **lines,
        "columns": sorted(columns.values(), key=lambda column: column["attack"] != CLEAN),
    }
