"""The HTML report: one file that needs no network and runs no script."""

import base64
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader

from asvadv import __version__
from asvadv.data import read_audio
from asvadv.errors import AsvadvError
from asvadv.files import write_text
from asvadv.report.plots import charts_svg, curve_svg, robustness_svg, spectrograms_jpeg
from asvadv.report.results import ROBUSTNESS
from asvadv.report.tables import Runs, format_eps, format_value, lay_out, run_labels
from asvadv.report.text import VERDICTS, VOID

_SVG = "image/svg+xml"


def write_page(path: Path, runs: Runs) -> None:
    labels = run_labels(runs)
    charts, robustness = _charts(runs, labels)
    tables = lay_out(runs)
    titles = {each.views[0]["title"] for each in runs.values() if each.summary and each.views}
    opening = next((table for table in tables if table.title in titles), None)
    environment = Environment(
        loader=PackageLoader("asvadv.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("page.html").render(
        title=next((results.title for results in runs.values() if results.title), "asvadv report"),
        runs=[(labels[folder], results) for folder, results in runs.items()],
        opening=opening,
        tables=[(t, t.x and _data_url(_SVG, curve_svg(t))) for t in tables if t is not opening],
        charts=charts,
        robustness=robustness,
        void=VOID,
        examples=[
            {**example, "label": labels[folder], "media": _media(folder, example)}
            for folder, results in runs.items()
            for example in results.examples
        ],
        format_eps=format_eps,
        format_value=format_value,
        verdicts=VERDICTS,
        version=__version__,
    )
    write_text(path, page)


def _charts(runs: Runs, labels: Mapping[Path, str]) -> tuple[dict[str, str], list[str]]:
    """One picture for each group of charts; and the audits' curves, by their axis."""
    groups: dict[str, list[Any]] = defaultdict(list)
    curves: dict[str, list[Any]] = defaultdict(list)
    for folder, results in runs.items():
        for chart in results.charts:
            is_curve = chart.get("kind") == ROBUSTNESS
            own = curves[str(chart.get("x_names"))] if is_curve else groups[chart["group"]]
            own.append({**chart, "title": labels[folder] + chart["title"]})
    try:
        pictures = {name: _data_url(_SVG, charts_svg(each)) for name, each in groups.items()}
        return pictures, [_data_url(_SVG, robustness_svg(each)) for each in curves.values()]
    except (LookupError, TypeError, ValueError) as error:
        raise AsvadvError(
            f"results.json: a chart lacks a known kind, or series of name, x and y: {error}"
        ) from error


def _media(folder: Path, example: dict[str, Any]) -> dict[str, str] | None:
    """A pair's audio and picture, or None if ``results.json`` travelled without the audio."""
    paths = {kind: folder / example[f"{kind}_audio"] for kind in ("clean", "adversarial")}
    for path in paths.values():
        if not path.resolve().is_relative_to(folder.resolve()):
            raise AsvadvError(f"{folder}: results.json names audio outside the run: {path}")
    if not all(path.is_file() for path in paths.values()):
        return None
    clean, adversarial = (read_audio(path) for path in paths.values())
    if len(clean) != len(adversarial):
        raise AsvadvError(f"{paths['adversarial']}: differs in length from {paths['clean']}")
    media = {kind: _data_url("audio/wav", path.read_bytes()) for kind, path in paths.items()}
    return media | {"picture": _data_url("image/jpeg", spectrograms_jpeg(clean, adversarial))}


def _data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
