"""One report from the audits before and after a hardening, and from its price."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from asvadv.audit.conclusions.tables import ACCURACY
from asvadv.evaluation.outcomes import CLEAN, WORST_CASE, Outcome
from asvadv.evaluation.rows import Row, rows
from asvadv.harden.price import ALL_CLEAN, OLD_ENROLMENTS, OLD_THRESHOLD
from asvadv.report.results import Results
from asvadv.report.tables import format_eps
from asvadv.tasks import Task

ORIGINAL, HARDENED = "original", "hardened"
FOLDERS = {ORIGINAL: "before", HARDENED: "after"}
_EER = "eer_pct"
# In points: old enrolments work if they cost no more EER and accuracy than this.
_MAX_ENROLMENT_COST = 1.5
_MAX_CLEAN_COST = 10  # points of accuracy
_PRICE_LINES = (
    (ORIGINAL, ALL_CLEAN, ORIGINAL),
    (HARDENED, ALL_CLEAN, HARDENED),
    (HARDENED, OLD_THRESHOLD, "hardened, at the original's threshold"),
    (HARDENED, OLD_ENROLMENTS, "hardened, with the original's enrolments"),
)


def compare(
    task: Task,
    audits: Mapping[str, Results],
    price: Sequence[Outcome],
    facts: Mapping[str, str],
    warnings: Sequence[str],
) -> Results:
    """``audits`` are by ``ORIGINAL`` and ``HARDENED``. Tables of one title become one table."""
    after, results = audits[HARDENED], Results(f"Hardening of a {task.title}", facts["Data"])
    views: dict[str, dict[str, Any]] = {}
    for name, audit in audits.items():
        results.rows += [row | {"system": name} for row in audit.rows]
        results.checks += [check | {"system": name} for check in audit.checks]
        results.charts += [chart | {"title": name} for chart in audit.charts]
        results.examples += [_moved(example, name) for example in audit.examples]
        for view in audit.views:
            lines = [_line_of(name, line) for line in view["lines"]]
            joined = views.setdefault(view["title"], view | {"lines": [], "systems": [*audits]})
            joined["lines"] += lines
    results.rows += rows(price, task.metrics)
    headline, *others = views.values()
    results.views = [headline, _price_view(task, results.rows), *others]
    common = [each for each in after.warnings if each in audits[ORIGINAL].warnings]
    own = (
        f"{k.capitalize()}: {w}" for k, v in audits.items() for w in v.warnings if w not in common
    )
    results.warnings = [*dict.fromkeys([*warnings, *map(in_own_options, (*common, *own))])]
    void = [f"{HARDENED.capitalize()}: {in_own_options(each)}" for each in after.summary["void"]]
    audited = {k: v for k, v in after.summary["facts"].items() if k not in ("Data", "Decision")}
    results.summary = {
        "verdict": " ".join(_verdict(results.rows)),
        "trusted": not void,
        "void": void,
        "facts": audited | dict(facts),
        "advice": list(_advice(results.rows, trusted=not void)),
    }
    return results


def in_own_options(message: str) -> str:
    """An audit's message for the user of ``harden``, whose ``--minutes`` are the training's."""
    return message.replace("--minutes", "--audit-minutes")


def _line_of(system: str, line: Row) -> Row:
    return line | {"system": system, "heading": f"{system}: {line['heading']}"}


def _moved(example: Row, system: str) -> Row:
    paths = {key: f"{FOLDERS[system]}/{example[key]}" for key in example if key.endswith("_audio")}
    return example | paths | {"system": system}


def _price_view(task: Task, found: Sequence[Row]) -> dict[str, Any]:
    present = {row.get("condition") for row in found}
    return {
        "title": "The price on clean audio",
        "note": "On all of the held-out test audio, of which the attacks may take a sample.",
        "systems": [ORIGINAL, HARDENED],
        "lines": [
            {"heading": heading, "system": system, "condition": condition}
            for system, condition, heading in _PRICE_LINES
            if condition in present
        ],
        "columns": [{"heading": title, "metric": key} for key, title in task.metrics.items()],
    }


def _find(found: Sequence[Row], system: str, metric: str, **keys: Any) -> Row | None:
    wanted = {"system": system, "metric": metric, **keys}.items()
    return next((row for row in found if all(row.get(k) == v for k, v in wanted)), None)


def _both(found: Sequence[Row], metric: str, **keys: Any) -> tuple[float, float] | None:
    before, after = (_find(found, system, metric, **keys) for system in FOLDERS)
    return (before["value"], after["value"]) if before and after else None


def _verdict(found: Sequence[Row]) -> Iterator[str]:
    before, after = (_find(found, system, ACCURACY, attack=WORST_CASE) for system in FOLDERS)
    if before and after:
        yield (
            f"At eps {format_eps(after['eps'])}, robust accuracy goes from "
            f"{before['value']:.1f} % to {after['value']:.1f} %."
        )
        if before["n"] != after["n"]:
            yield (
                f"The time ran out, so the first figure is for {before['n']} example(s) and the "
                f"second for {after['n']}; --audit-minutes inf compares them on the same ones."
            )
    for metric, name in (
        (ACCURACY, "On the whole test set, clean accuracy"),
        (_EER, "The clean EER"),
    ):
        if values := _both(found, metric, attack=CLEAN, condition=ALL_CLEAN):
            yield f"{name} goes from {values[0]:.1f} % to {values[1]:.1f} %."
    if mixed := _find(found, HARDENED, _EER, condition=OLD_ENROLMENTS):
        state = "still work" if _old_enrolments_work(found) else "work less well"
        accuracy = _find(found, HARDENED, ACCURACY, condition=OLD_ENROLMENTS)
        assert accuracy
        yield (
            f"Old enrolments {state}: with them, the clean accuracy at the new threshold is "
            f"{accuracy['value']:.1f} % and the EER {mixed['value']:.1f} %."
        )


def _old_enrolments_work(found: Sequence[Row]) -> bool:
    """At the new threshold, which is where they would be used."""
    for metric, sign in (_EER, 1), (ACCURACY, -1):
        old, new = (
            _find(found, HARDENED, metric, condition=c) for c in (OLD_ENROLMENTS, ALL_CLEAN)
        )
        if old and new and sign * (old["value"] - new["value"]) > _MAX_ENROLMENT_COST:
            return False
    return True


def _advice(found: Sequence[Row], trusted: bool = True) -> Iterator[str]:
    clean = _both(found, ACCURACY, condition=ALL_CLEAN)
    if clean and clean[0] - clean[1] > _MAX_CLEAN_COST:
        yield (
            "Hardening cost much clean accuracy, so keep the original for now. Train for longer "
            "and on more speakers; or lower --floor or --eps, since the floor hides the faint "
            "sounds that this model may rely on."
        )
        return
    if not trusted:
        yield (
            "The hardened model's audit failed a check, so do not rely on that model yet. If the "
            "time ran out, run the same command with --audit-minutes inf; that trains nothing "
            f"again. For any other check, see {FOLDERS[HARDENED]}/report.html."
        )
        return
    if _find(found, HARDENED, _EER):
        yield "Use the hardened model with its new threshold, which hardened.json holds."
    if not _old_enrolments_work(found):
        yield "Enrol the speakers again with the hardened model."
    robust = _both(found, ACCURACY, attack=WORST_CASE)
    if robust and clean and robust[1] < 0.8 * clean[1]:
        yield "Attacks still cost much: train for longer, on more audio, or with another --lr."
    yield (
        "The model was trained for one budget. Audit it at others too, with a larger --eps and "
        "with --snr, and on audio from where it will be used."
    )
