"""``asvadv report``."""

import argparse
from pathlib import Path

from asvadv.errors import AsvadvError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Write a run's HTML report again from its results.json, or compare several runs on one "
        "page. The tables are printed too."
    )
    parser.add_argument(
        "folders",
        type=Path,
        nargs="+",
        metavar="DIR",
        help="a folder that holds a results.json, such as an audit's or an experiment's",
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="the page to write (default: DIR/report.html, or comparison.html for several runs)",
    )
    parser.set_defaults(run=_report)


def _report(arguments: argparse.Namespace) -> None:
    from asvadv.report.page import write_page
    from asvadv.report.results import RESULTS_FILE, Results
    from asvadv.report.text import as_text

    folders = [path.parent if path.name == RESULTS_FILE else path for path in arguments.folders]
    runs = {folder.resolve(): Results.read(folder) for folder in folders}
    default = folders[0] / "report.html" if len(runs) == 1 else Path("comparison.html")
    page = arguments.out or default
    page = page / default.name if page.is_dir() else page
    if page.suffix.lower() not in (".html", ".htm"):
        raise AsvadvError(f"--out {page}: the name must end in .html")
    write_page(page, runs)
    print(as_text(runs))
    print(f"Report: {page}")
