"""Views of one run or several, laid out as tables."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

from asvadv.data.audio import LSB
from asvadv.evaluation.outcomes import CLEAN, NO_DEFENSE
from asvadv.report.results import COLUMN_KEYS, Results

Row = dict[str, Any]
Runs = Mapping[Path, Results]


@dataclass
class Line:
    """A system's rows, one a column, and the paper's results for the same cells."""

    name: str
    cells: list[Row | None]
    paper: list[float | None]


@dataclass
class Table:
    """``x`` names the row key that a curve runs along, if the table is drawn as one."""

    title: str
    note: str
    x: str | None
    headings: list[str]
    lines: list[Line] = field(default_factory=list)
    corner: str = "system"


def run_labels(runs: Runs) -> dict[Path, str]:
    """What to put before a run's systems: nothing for one run, else what tells the paths apart."""
    if len(runs) == 1:
        return dict.fromkeys(runs, "")
    common = os.path.commonpath([path.absolute().parent for path in runs])
    return {path: f"{path.absolute().relative_to(common)}: " for path in runs}


def lay_out(runs: Runs) -> list[Table]:
    """The runs' views; those with the same title share a table."""
    labels = run_labels(runs)
    by_title: dict[str, list[tuple[Path, dict[str, Any]]]] = {}
    for path, results in runs.items():
        for view in results.views or _default_views(results.rows):
            by_title.setdefault(view["title"], []).append((path, view))
    tables = []
    for title, views in by_title.items():
        if all("lines" in view for _, view in views):
            tables.append(_by_condition(title, views, runs))
            continue
        keys = (_column_key(column) for _, view in views for column in view["columns"])
        columns = list(dict.fromkeys(keys))
        first = views[0][1]
        given = {_column_key(c): c.get("heading") for _, view in views for c in view["columns"]}
        headings = [
            given[key] or made for key, made in zip(columns, _headings(columns), strict=True)
        ]
        table = Table(title, first.get("note", ""), first.get("x"), list(map(str, headings)))
        for path, view in views:
            table.lines += _lines(labels[path], view, runs[path].rows, columns)
        tables.append(table)
    return tables


def format_value(row: Row | None) -> str:
    if row is None:
        return "-"
    if "std" in row:
        return f"{row['value']:.2f} ± {row['std']:.2f}"
    return (
        f"{row['value']:.1f}" if row["metric"].endswith(("_pct", "_db")) else f"{row['value']:.4f}"
    )


def format_eps(eps: float) -> str:
    """A whole number of 16-bit steps is shown as such."""
    steps = eps / LSB
    return f"{steps:.0f}/32768" if 0 < eps < 0.1 and steps == round(steps) else f"{eps:g}"


def _by_condition(title: str, views: Sequence[tuple[Path, dict[str, Any]]], runs: Runs) -> Table:
    """For views that list their lines. A cell is the row that has its line's and column's keys."""
    labels = run_labels(runs)
    columns = {column.get("heading"): column for _, view in views for column in view["columns"]}
    table = Table(title, views[0][1].get("note", ""), None, list(map(str, columns)), corner="")
    lines = [(path, line) for path, view in views for line in view["lines"]]
    order = [line.get("heading") for _, line in lines]
    for path, line in sorted(lines, key=lambda pair: order.index(pair[1].get("heading"))):
        cells = [_matching(runs[path].rows, line | column) for column in columns.values()]
        table.lines.append(Line(f"{labels[path]}{line.get('heading')}", cells, [None] * len(cells)))
    return table


def _matching(rows: Sequence[Row], keys: Mapping[str, Any]) -> Row | None:
    wanted = [(key, value) for key, value in keys.items() if key != "heading"]
    return next((row for row in rows if all(row.get(k) == value for k, value in wanted)), None)


def _column_key(column: Mapping[str, Any]) -> tuple[Any, ...]:
    return tuple(map({"defense": NO_DEFENSE, **column}.get, COLUMN_KEYS))


def _lines(
    label: str, view: Mapping[str, Any], rows: Sequence[Row], columns: Sequence[tuple[Any, ...]]
) -> Iterator[Line]:
    """A line for each system, and for each of the view's ``defenses`` and ``conditions``."""
    shown = (r for r in rows if view.get("reference", r.get("reference")) == r.get("reference"))
    by_key = {(row["system"], *_column_key(row)): row for row in shown}
    variants = view.get("defenses", [None]), view.get("conditions", [None])
    for system, defense, condition in product(view["systems"], *variants):
        name = system if defense in (None, NO_DEFENSE) else f"{system} + {defense}"
        name += f": {condition}" if condition else ""
        cells = [
            by_key.get((system, attack, defense or own, *rest, condition or own_condition))
            for attack, own, *rest, own_condition in columns
        ]
        paper = [_paper(view.get("paper", {}).get(name, {}), row) for row in cells]
        if any(cells):
            yield Line(label + name, cells, paper)


def _paper(results: Mapping[str, float], row: Row | None) -> float | None:
    """The paper's figure for a row: under its attack, ``attack@budget``, condition or metric."""
    if row is None:
        return None
    budget = f"{row['attack']}@{row.get('eps_lsb', row.get('eps'))}"
    keys = row["attack"], budget, row.get("condition", ""), row["metric"]
    return next((results[key] for key in keys if key in results), None)


def _default_views(rows: Sequence[Row]) -> list[dict[str, Any]]:
    views = []
    for metric in dict.fromkeys(row["metric"] for row in rows):
        chosen = [row for row in rows if row["metric"] == metric]
        systems = list(dict.fromkeys(row["system"] for row in chosen))
        views.append({"title": metric, "systems": systems, "columns": chosen})
    return views


def _headings(columns: Sequence[tuple[Any, ...]]) -> list[str]:
    """Name each column by as much as tells it from the others."""
    budgets = {eps for attack, _, eps, *_ in columns if attack != CLEAN}
    attacks = {attack for attack, *_ in columns if attack != CLEAN}
    headings = []
    rates = {fpr for *_, fpr, _ in columns}
    conditions = {condition for *_, condition in columns}
    for attack, defense, eps, metric, fpr, condition in columns:
        parts = [attack] if attack != CLEAN else [] if condition else ["clean"]
        if attack != CLEAN and (len(budgets) > 1 or condition or "/" in format_eps(eps or 0)):
            parts = [*(parts if len(attacks) > 1 else []), f"eps {format_eps(eps or 0)}"]
        if defense not in (None, NO_DEFENSE):
            parts.append(f"+ {defense}")
        if len(rates) > 1 and fpr is not None:
            parts.append(f"at FPR {fpr}")
        if condition and (len(conditions) > 1 or not parts):
            parts.append(str(condition))
        if sum((*c[:3], *c[4:]) == (attack, defense, eps, fpr, condition) for c in columns) > 1:
            parts = [*(parts if attacks or len(conditions) > 1 else []), metric]
        headings.append(" ".join(parts))
    return headings
