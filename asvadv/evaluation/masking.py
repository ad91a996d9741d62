"""Three signs that a defence only hides its gradients (Athalye, Carlini and Wagner, 2018)."""

from collections.abc import Sequence
from typing import Any

from asvadv.evaluation.identification import transfer_name
from asvadv.evaluation.outcomes import Row

Check = dict[str, Any]
_MOST_ACCURACY_LEFT_PCT = 1.0


def check_masking(
    system: str, white_box: Sequence[Row], transfer: Sequence[Row], huge: Row
) -> list[Check]:
    """The three checks; ``passed`` is None where the rows to compare are missing."""
    verdicts = {
        "white-box beats transfer": _compare(
            [
                (direct, indirect)
                for direct in white_box
                for indirect in transfer
                if indirect["system"] == system
                and indirect["attack"].startswith(transfer_name(direct["attack"], ""))
            ]
        ),
        "many steps beat one": _compare(
            [
                (min(many, key=_value), one)
                for one in white_box
                if one["steps"] == 1 and (many := [row for row in white_box if row["steps"] > 1])
            ]
        ),
        "a large budget leaves nothing": (
            huge["value"] <= _MOST_ACCURACY_LEFT_PCT,
            f"{huge['value']:.1f} % under the attacks up to eps {huge['eps']:g}",
        ),
    }
    return [
        {"system": system, "check": check, "passed": passed, "detail": detail}
        for check, (passed, detail) in verdicts.items()
    ]


def masking_warnings(checks: Sequence[Check]) -> list[str]:
    return [
        f"{check['system']} fails the check '{check['check']}' ({check['detail']}): "
        "its gradients may be masked, and its robustness overstated."
        for check in checks
        if check["passed"] is False
    ]


def _compare(pairs: Sequence[tuple[Row, Row]]) -> tuple[bool | None, str]:
    """In each pair the first attack should be the stronger; the closest pair decides."""
    if not pairs:
        return None, "the attacks to compare were not run"
    strong, weak = min(pairs, key=lambda pair: _value(pair[1]) - _value(pair[0]))
    return _value(strong) <= _value(weak), f"{_describe(strong)}, {_describe(weak)}"


def _value(row: Row) -> float:
    return row["value"]


def _describe(row: Row) -> str:
    return f"{row['value']:.1f} % under {row['attack']}"
