"""From the queries that each success took, to success against queries."""

from collections.abc import Sequence

from asvadv.evaluation.metrics import share_of
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.rows import row
from asvadv.evaluation.suite.lineup import BLACK_BOX, FAKEBOB, TRANSFER
from asvadv.report.results import Results

_METRIC, _TITLE = "query_success_pct", "Success against queries"
_NOTE = (
    "The share (%) of the examples that are right when clean, and that an attack has fooled within "
    "so many queries. Each attack meets all of them, and transfer makes no query."
)


def add_queries(results: Results, outcomes: Sequence[Outcome], most: int, budget: str) -> None:
    """``outcomes`` are of one budget."""
    right = [each for each in outcomes if each.clean_correct]
    tried = {name for each in right for name in each.tried or ()}
    names = [name for name in (TRANSFER, FAKEBOB, BLACK_BOX) if name in tried]
    counts = [n for power in range(1, 9) for n in (10**power, 3 * 10**power) if n < most][-5:]
    series = []
    for name in names:
        took = {o.key: (o.fell_after or {}).get(name, most + 1) for o in right}
        for count in *counts, most:
            found = share_of(right, lambda each, n=count, t=took: t[each.key] <= n)  # type: ignore[misc]
            setting = right[0].under(attack=name, queries=count).setting
            results.rows += [row(setting, _METRIC, found)] if found else []
        x = sorted({1, most, *(n for n in took.values() if 1 <= n <= most)})
        y = [round(100 * sum(each <= n for each in took.values()) / len(took), 2) for n in x]
        series.append({"name": name, "x": x, "y": y})
    if not series:
        return
    eps = right[0].setting.eps
    lines = [{"heading": name, "attack": name, "eps": eps, "metric": _METRIC} for name in names]
    columns = [{"heading": str(count), "queries": count} for count in (*counts, most)]
    view = {"title": f"{_TITLE}, at {budget}", "note": _NOTE, "lines": lines, "columns": columns}
    results.views.append(view | {"systems": [right[0].setting.system]})
    axes = {"x_label": "queries", "y_label": "fooled (%)", "log_x": True}
    results.charts.append({"group": _TITLE, "title": budget, **axes, "series": series})
