"""Bring the manual's tables and linked figures up to date with the committed ``results.json``.

A table follows the line ``<!-- FOLDER: START OF ITS TITLE -->``, and is that of the report. A
figure is a link, ``[1.5](FOLDER/results.json "KEY=VALUE; KEY=VALUE")``, whose keys pick one row.
"""

import re
from functools import cache
from pathlib import Path

from asvadv.report.results import Results
from asvadv.report.text import as_text

REPO = Path(__file__).parents[1]
PAGES = [REPO / "README.md", *sorted(REPO.glob("docs/*.md")), *REPO.glob("recipes/*/README.md")]
TABLE = re.compile(r"^<!-- (\S+): (.*) -->\n(?:\|.*\n)*", re.MULTILINE)
FIGURE = re.compile(r'\[-?\d+\.?(\d*)\]\((\S+)/results\.json "([^"]*)"\)')
_read = cache(Results.read)


def refreshed(page: Path) -> str:
    """The page, with every table and figure as its results have it."""

    def table(marker: re.Match[str]) -> str:
        results = _read(folder := page.parent / marker[1])
        views = [view for view in results.views if view["title"].startswith(marker[2])]
        if len(views) != 1:
            raise ValueError(f"{page}: {len(views)} tables of {marker[1]} fit '{marker[2]}'")
        lines = as_text({folder: Results(rows=results.rows, views=views)}).splitlines(True)
        return f"<!-- {marker[1]}: {marker[2]} -->\n" + "".join(x for x in lines if x[0] == "|")

    def figure(link: re.Match[str]) -> str:
        decimals, folder, keys = link.groups()
        wanted = dict(pair.split("=") for pair in keys.split("; ")).items()
        rows = _read(page.parent / folder).rows
        values = {r["value"] for r in rows if all(str(r.get(k)) == value for k, value in wanted)}
        if len(values) != 1:
            raise ValueError(f"{page}: {len(values)} results of {folder} fit '{keys}'")
        return f'[{values.pop():.{len(decimals)}f}]({folder}/results.json "{keys}")'

    return FIGURE.sub(figure, TABLE.sub(table, page.read_text()))


if __name__ == "__main__":
    for each in PAGES:
        each.write_text(refreshed(each))
