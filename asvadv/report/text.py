"""Results for the terminal. The tables are Markdown too, ready to paste."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from asvadv.report.results import Results
from asvadv.report.tables import Runs, format_value, lay_out, run_labels

VERDICTS = {True: "passed", False: "FAILED", None: "not run"}
VOID = "This result cannot be trusted"
_VERDICTS = {False: "Verdict", True: "Verdict, not to be trusted"}


def as_text(runs: Runs) -> str:
    labels = run_labels(runs)
    blocks = [f"{labels[path]}{results.data}" for path, results in runs.items() if results.data]
    for table in lay_out(runs):
        lines = [[line.name, *map(format_value, line.cells)] for line in table.lines]
        blocks += [table.title, _grid([[table.corner, *table.headings], *lines])]
    verdicts: dict[str, dict[str, str]] = {}
    for path, results in runs.items():
        for check in results.checks:
            verdict = VERDICTS[check.get("passed")]
            verdicts.setdefault(labels[path] + check["system"], {})[check["check"]] = verdict
    if verdicts:
        names = list(dict.fromkeys(name for found in verdicts.values() for name in found))
        lines = [
            [system, *(found.get(n, "-") for n in names)] for system, found in verdicts.items()
        ]
        blocks += ["Sanity checks", _grid([["system", *names], *lines])]
    blocks += [
        f"Warning: {labels[path]}{warning}"
        for path, results in runs.items()
        for warning in results.warnings
        if warning not in results.summary.get("void", ())
    ]
    # In a terminal the end is what is seen.
    for path, results in runs.items():
        if summary := results.summary:
            blocks += [f"{labels[path]}{VOID}: {warning}" for warning in summary["void"]]
            blocks.append(f"{labels[path]}{_VERDICTS[bool(summary['void'])]}: {summary['verdict']}")
    return "\n" + "\n\n".join(blocks) + "\n"


def as_summary(folder: Path, results: Results, views: list[dict[str, Any]]) -> str:
    """The data and the warnings, which name every check that failed; and then these tables."""
    head = Results(data=results.data, warnings=results.warnings)
    return as_text({folder: head}) + as_text({folder: Results(rows=results.rows, views=views)})


def _grid(lines: Sequence[Sequence[str]]) -> str:
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    return "\n".join(
        "| " + " | ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) + " |"
        for name, *cells in (lines[0], rule, *lines[1:])
    )
