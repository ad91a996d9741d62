"""What an audit's report says in words: the verdict, and what to do next."""

from collections.abc import Collection, Iterator, Sequence

from asvadv.audit.conclusions import curve
from asvadv.audit.conclusions.tables import ACCURACY, ERRORS
from asvadv.audit.edits import LOUDER, QUIETER, TRIMMED
from asvadv.errors import all_of
from asvadv.evaluation.checks import Check
from asvadv.evaluation.outcomes import CLEAN, WORST_CASE
from asvadv.evaluation.rows import Row
from asvadv.evaluation.suite.min_norm import MIN_NORM
from asvadv.report.tables import format_eps
from asvadv.threats.base import NO_BUDGET

# In points: a wider interval of the headline calls for more data, and a smaller fall is none.
_MAX_WIDTH, _MIN_FALL = 20, 5


def verdict(rows: Sequence[Row], unit: str) -> str:
    """One or two sentences. ``unit`` is what the examples are, such as "trials"."""
    clean, attacked = _by_metric(rows, CLEAN), _headline(rows)
    errors = [name for name in ERRORS if name in clean]
    if not attacked:
        return f"No attack was run. On clean audio, {_told(clean, errors, unit)}."
    budget = attacked[ACCURACY]
    where = (
        f"{budget['min_snr_db']:g} dB SNR"
        if "min_snr_db" in budget
        else f"eps {format_eps(budget['eps'])}"
    )
    before = all_of([_percent(clean[name]) for name in errors or [ACCURACY]])
    where = f"Under {budget['condition']}" if budget["eps"] == NO_BUDGET else f"At {where}"
    sentence = f"{where}, {_told(attacked, errors, unit)}, against {before} with no attack."
    for median in (row["value"] for row in rows if row["metric"] == curve.MEDIAN_SNR):
        sentence += f" Half of the {unit} fall to a change that is {_level(median)}."
    return sentence


def advice(
    rows: Sequence[Row], checks: Sequence[Check], broken_by: Collection[str], quick: bool
) -> Iterator[str]:
    """The most urgent first. ``broken_by`` names the plain edits that break the model."""
    if remedies := dict.fromkeys(check.remedy for check in checks if check.voids):
        yield from remedies
        return
    clean, attacked = _by_metric(rows, CLEAN)[ACCURACY], _headline(rows).get(ACCURACY)
    if {QUIETER, LOUDER} & {*broken_by}:
        yield "Normalise the level of the audio inside the model, or train it with random gain."
    if TRIMMED in broken_by:
        yield "The model leans on the silence around the speech: train and test it without that."
    if {*broken_by} - {QUIETER, LOUDER, TRIMMED}:
        yield "Train the model with added noise."
    if attacked is None:
        yield "Run the audit without --clean-only to learn how the model stands up to attacks."
        return
    falls = clean["value"] - attacked["value"] >= _MIN_FALL
    if falls:
        yield (
            "Do not rely on this model alone wherever an attacker can submit audio files and may "
            "have a copy of the model. Add another check, and keep the weights and scores private."
        )
        yield (
            "Train it adversarially with asvadv harden; if you have, train for longer or with a "
            "larger --eps. Before you trust a filter or a detector, audit it together with the "
            "model, by --defense or --detector."
        )
    if quick:
        yield "Run the audit without --quick before you quote it: the full one may leave less."
    low, high = attacked.get("ci95", (0, 0))
    if high - low > _MAX_WIDTH:
        yield f"Audit more examples and speakers: the accuracy may be {low:.0f} to {high:.0f} %."
    if attacked["attack"] == MIN_NORM:
        yield "To hold each release to one budget, give --snr with --fail-under and --strict."
    elif not falls:
        yield "Run the audit with no budget, to see at which SNR the model does fall."


def _headline(rows: Sequence[Row]) -> dict[str, Row]:
    """The rows of the largest budget; or of a curve at a customary one."""
    given = [row for row in rows if row["attack"] == WORST_CASE]
    chosen = [row for row in given if row["eps"] == given[-1]["eps"]]
    on_curve = (row for row in rows if row.get("min_snr_db") == curve.HEADLINE_SNR_DB)
    return _by_metric(chosen, WORST_CASE) or _by_metric(list(on_curve), MIN_NORM)


def _by_metric(rows: Sequence[Row], attack: str) -> dict[str, Row]:
    return {row["metric"]: row for row in rows if row["attack"] == attack}


def _told(rows: dict[str, Row], errors: Sequence[str], unit: str) -> str:
    told = [f"{_percent(rows[name])} {ERRORS[name]}" for name in errors]
    return all_of(told) or f"{_percent(rows[ACCURACY])} of the {unit} get the right answer"


def _percent(row: Row) -> str:
    """0 and 100 are said only where they are exact."""
    value = row["value"]
    return f"{value:.0f} %" if 1 <= value <= 99 else f"{round(value, 2):g} %"


def _level(snr_db: float) -> str:
    if snr_db < 0:
        return f"{-snr_db:.0f} dB louder than the speech"
    return f"{snr_db:.0f} dB or more below the speech"
