"""The budgets of an audit, as the user gives them and as tables name them."""

from collections.abc import Iterable
from numbers import Real
from typing import NamedTuple

from asvadv.errors import AsvadvError
from asvadv.evaluation.ensemble import Limit
from asvadv.report.tables import format_eps

Amounts = float | Iterable[float] | None

_SNR_RANGE_DB = (0, 120)


class Level(NamedTuple):
    """A budget; ``snr_db`` is set if it was given as one."""

    limit: Limit
    snr_db: float | None = None

    @property
    def name(self) -> str:
        given = self.snr_db is not None
        return f"SNR {self.snr_db:g} dB" if given else f"eps {format_eps(self.limit.eps)}"

    @property
    def folder_name(self) -> str:
        return f"eps{self.limit.eps:.9g}" if self.snr_db is None else f"snr{self.snr_db:.9g}"


def levels(eps: Amounts, snr_db: Amounts) -> list[Level]:
    """From the smallest budget up."""
    sizes, ratios = _listed(eps), _listed(snr_db)
    if bool(sizes) == bool(ratios):
        raise AsvadvError("give the budgets by --eps or by --snr, and not by both")
    for size in (size for size in sizes if not 0 < size <= 1):
        raise AsvadvError(
            f"eps must be above 0 and at most 1, which is full scale, not {size:g}; "
            "20 steps of 16-bit audio are 20/32768"
        )
    for ratio in (ratio for ratio in ratios if not _SNR_RANGE_DB[0] <= ratio <= _SNR_RANGE_DB[1]):
        raise AsvadvError("an SNR must be from {} to {} dB, not {:g}".format(*_SNR_RANGE_DB, ratio))
    by_ratio = (Level(Limit(10 ** (-ratio / 20), relative=True), ratio) for ratio in ratios)
    return sorted({*(Level(Limit(size)) for size in sizes), *by_ratio})


def _listed(amounts: Amounts) -> list[float]:
    if amounts is None:
        return []
    given = list(amounts) if isinstance(amounts, Iterable) else [amounts]
    if not all(isinstance(amount, Real) for amount in given):
        raise AsvadvError(f"a budget must be a number or a list of numbers, not {amounts!r}")
    return list(map(float, given))
