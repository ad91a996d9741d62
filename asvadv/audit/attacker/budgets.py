"""The budgets of an audit, as the user gives them and as tables and folders name them."""

from collections.abc import Iterable
from numbers import Real

from asvadv.errors import AsvadvError
from asvadv.evaluation.suite.min_norm import LOWEST_SNR_DB, MIN_NORM
from asvadv.models.clips import BOUNDS
from asvadv.report.tables import format_eps
from asvadv.threats import ThreatModel
from asvadv.threats.base import NO_BUDGET

Amounts = float | Iterable[float] | None

_SNR_RANGE_DB = (0, 120)


def at_budgets(threat: ThreatModel, eps: Amounts, snr_db: Amounts) -> list[ThreatModel]:
    """From the smallest budget up. With none, the largest that the search for a curve may use."""
    sizes, ratios = _numbers(eps), _numbers(snr_db)
    if sizes and ratios:
        raise AsvadvError("give the budgets by --eps or by --snr, and not by both")
    for size in (size for size in sizes if not 0 < size <= 1):
        raise AsvadvError(
            f"eps must be above 0 and at most 1, which is full scale, not {size:g}; "
            "20 steps of 16-bit audio are 20/32768"
        )
    for ratio in (ratio for ratio in ratios if not _SNR_RANGE_DB[0] <= ratio <= _SNR_RANGE_DB[1]):
        raise AsvadvError("an SNR must be from {} to {} dB, not {:g}".format(*_SNR_RANGE_DB, ratio))
    if not (sizes or ratios or threat.needs_budget):
        sizes = [NO_BUDGET]
    if not (sizes or ratios) and type(threat) is not ThreatModel:
        raise AsvadvError(f"the threat model '{threat.name}' needs a budget: give --eps or --snr")
    ratios = ratios if sizes or ratios else [LOWEST_SNR_DB]
    threat = threat.replace(bounds=threat.bounds or BOUNDS, norm="l2" if ratios else threat.norm)
    by_ratio = [threat.replace(eps=10 ** (-ratio / 20), snr_db=ratio) for ratio in ratios[::-1]]
    return by_ratio or [threat.replace(eps=size) for size in sizes]


def is_curve(threat: ThreatModel) -> bool:
    return threat.snr_db == LOWEST_SNR_DB


def budget_name(threat: ThreatModel) -> str:
    if is_curve(threat):
        return "its smallest change"
    if threat.eps == NO_BUDGET:
        return "no budget"
    return f"eps {format_eps(threat.eps)}" if threat.snr_db is None else f"SNR {threat.snr_db:g} dB"


def folder_name(threat: ThreatModel) -> str:
    if is_curve(threat):
        return MIN_NORM
    if threat.eps == NO_BUDGET:
        return "no_budget"
    return f"eps{threat.eps:.9g}" if threat.snr_db is None else f"snr{threat.snr_db:.9g}"


def _numbers(amounts: Amounts) -> list[float]:
    if amounts is None:
        return []
    given = list(amounts) if isinstance(amounts, Iterable) else [amounts]
    if not all(isinstance(amount, Real) for amount in given):
        raise AsvadvError(f"a budget must be a number or a list of numbers, not {amounts!r}")
    return sorted(set(map(float, given)))
