"""The suite's attacks, in the order in which they run: the cheap ones first."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any, NamedTuple

from asvadv import plugins
from asvadv.attacks import APGD, FGSM, PGD, AdamPGD, Attack, BurstSearch, GradientAttack
from asvadv.errors import AsvadvError
from asvadv.evaluation.evasion import EvasionLoss
from asvadv.evaluation.outcomes import CLEAN, WORST_CASE
from asvadv.evaluation.suite.traits import FULL_PRECISION, Traits
from asvadv.evaluation.system import System, TandemSystem
from asvadv.plugins import listed
from asvadv.threats.base import COUNTERMEASURE, VERIFIER

COUNTS = ("steps", "restarts", "rivals", "queries", "draws")
LONG_RUN = "long_run"
OPENING, MARGIN, ONE_STEP, BLACK_BOX = "adam_opening", "apgd_margin", "fgsm", "black_box"
TARGETED, OWN_GRADIENT, NEAR_MISS = "apgd_targeted", "apgd_own_gradient", "adam_near_miss"
FIRST_FMN, CONFIRMING = "fmn_l2", "apgd_full_precision"
FAKEBOB, TRANSFER = "fakebob", "transfer"
# Either of a pair can reject a true speaker, and the one that is nearer to it may be out of reach.
ONE_OF_TWO = {f"apgd_{part}_alone": part for part in (VERIFIER, COUNTERMEASURE)}
_ADAM, _SOFT_LOG_APGD = "adam_short", "apgd_soft_log"
# The first release lacked these. They take no number, so that its attacks keep their seeds.
ADDED_ATTACKS: tuple[str, ...] = (FIRST_FMN, OPENING, _SOFT_LOG_APGD, _ADAM, OWN_GRADIENT)
ADDED_ATTACKS += ("adam_long", "adam_long_margin", "adam_long_whitened", NEAR_MISS, CONFIRMING)
# Beside the leading attacks, these move a score on. The black box does so where gradients fail.
PUSHING_ATTACKS = (MARGIN, _SOFT_LOG_APGD, OWN_GRADIENT, CONFIRMING, BLACK_BOX)
_NEVER_IN_HALF_PRECISION = (CONFIRMING, NEAR_MISS, OWN_GRADIENT, ONE_STEP, BLACK_BOX)
# Large steps with momentum, to which most examples of an undefended model fall.
_OPENING_STEPS, _OPENING_RELATIVE_STEP = 20, 0.5
# The floor's first share. An attack in L2 gathers its energy in fewer bands than noise does.
_SOFT_LOG = {"linf": 0.03, "l2": 0.15}
_DETECTION_PENALTIES = (0.2, 1.0, 0.03)
_PGD_RELATIVE_STEP, _SOFT_RELATIVE_STEP, _NEAR_MISS_RELATIVE_STEP = 0.2, 0.06, 0.03
# A near miss goes on from its best point, where the true gradient is nearly the right one.
_NEAR_MISS_SOFT_LOG = 0.001


class Entry(NamedTuple):
    """``draw`` names the attack's random numbers. The threat model gives it its budget."""

    name: str
    attack: Attack
    draw: str
    compiled: bool = False


@dataclass(frozen=True)
class Lineup:
    """How hard to try: the steps of each gradient attack, and the black box's queries.

    ``rivals`` counts the target classes, and ``draws`` the EOT samples for a random system. The
    ``extra`` attacks come last, with ``own_`` before a name that is taken. Where there are scores,
    attacks push on past the threshold, unless ``decisions_only`` is set. The long runs, for a
    system that takes logarithms, have ``long_run`` times the steps.
    """

    steps: int = 100
    restarts: int = 1
    rivals: int = 3
    queries: int = 1000
    draws: int = 8
    extra: Mapping[str, Attack] = field(default_factory=dict)
    decisions_only: bool = False
    long_run: int = 10
    # What nearness to detection costs the attacks that run once.
    penalty = _DETECTION_PENALTIES[0]

    def __post_init__(self) -> None:
        for name in (*COUNTS, LONG_RUN):
            given, lowest = getattr(self, name), int(name in ("steps", "draws"))
            if not isinstance(given, int) or given < lowest:
                raise AsvadvError(f"{name} must be a whole number of {lowest} or more, not {given}")
        taken = re.compile(f"{CLEAN}|{WORST_CASE}|pgd|{ONE_STEP}|{BLACK_BOX}|apgd_.*")
        extra = {
            "own_" * bool(taken.fullmatch(name) or name in ADDED_ATTACKS) + name: attack
            for name, attack in self.extra.items()
        }
        object.__setattr__(self, "extra", extra)

    def names(self, system: System, traits: Traits, norm: str = "linf") -> list[str]:
        """The attacks, in the order in which they run."""
        return list(dict.fromkeys(each.name for each in self.entries(system, traits, norm)))

    def leading(self, system: System, traits: Traits) -> list[str]:
        """The first attack that has all its steps, and the opening before it."""
        names = self.names(system, traits)
        return names[: 1 + (names[0] == OPENING)]

    def entries(
        self, system: System, traits: Traits, norm: str, goals: tuple[float, float] | None = None
    ) -> Iterator[Entry]:
        """With ``goals``, the attacks stop at that margin for each class, and not at 0."""
        numbers = count()
        for name, attack in self._attacks(system, traits, norm, goals):
            entry = Entry(name, attack, name if name in ADDED_ATTACKS else str(next(numbers)))
            yield entry if name in self.extra else self._tuned(entry, system, traits)

    def opening(self, **options: Any) -> GradientAttack:
        steps = min(_OPENING_STEPS, self.steps)
        return AdamPGD(0, steps, relative_step=_OPENING_RELATIVE_STEP, **options)

    def scores_matter(self, system: System) -> bool:
        return system.binary and not system.stages and not self.decisions_only

    def _stops_early(self, system: System) -> bool:
        """Whether one margin tells when an example is done, and when a run is hopeless."""
        return not (self.scores_matter(system) or system.stages)

    def _tuned(self, entry: Entry, system: System, traits: Traits) -> Entry:
        name, attack, tuning = entry.name, entry.attack, traits.tuning
        assert isinstance(attack, GradientAttack)
        is_exact = name in _NEVER_IN_HALF_PRECISION
        # The softened logarithm needs autograd's graph, which compiling hides.
        compiled = tuning.compiled and not (is_exact or attack.soft_log)
        # These two succeed all of a sudden, and the EER needs one whole run for a survivor.
        goes_on = name in (BLACK_BOX, NEAR_MISS) or (system.binary and name in (MARGIN, CONFIRMING))
        attack = attack.replace(
            precision=FULL_PRECISION if is_exact else tuning.precision,
            quick_kernels=tuning.quick_kernels and not compiled,
            give_up=self._stops_early(system) and attack.stop_when_fooled and not goes_on,
        )
        return entry._replace(attack=attack, compiled=compiled)

    def _attacks(
        self, system: System, traits: Traits, norm: str, goals: tuple[float, float] | None
    ) -> Iterator[tuple[str, Attack]]:
        draws, stop = self.draws if traits.random else 1, not self.scores_matter(system)

        def options(**loss: Any) -> dict[str, Any]:
            objective = EvasionLoss(system, traits.scale, goals=goals, **loss)
            return {"objective": objective, "draws": draws, "stop_when_fooled": stop}

        joint, entropy = options(penalty=self.penalty), options(cross_entropy=True)
        main, soft_log = joint if system.stages else entropy, _SOFT_LOG[norm] * traits.takes_logs
        adam = _ADAM, AdamPGD(0, self.steps, soft_log=soft_log, **main)
        if self._stops_early(system):
            first = entropy if traits.classes > 2 else options()
            # A change that barely passes this build of a codec, or these rooms, would fail others.
            stops = stop and not getattr(system.channel, "distorts", False)
            yield OPENING, self.opening(**first | {"stop_when_fooled": stops})
        if adam_leads := self._stops_early(system) and traits.takes_logs:
            yield adam  # on a log spectrum it fools most of what APGD does, and more
        if traits.classes > 2:  # with two, cross-entropy has the margin's direction
            yield "apgd_ce", APGD(0, self.steps, **entropy)
        yield MARGIN, APGD(0, self.steps, **options())
        for name in ONE_OF_TWO if isinstance(system, TandemSystem) else ():
            yield name, APGD(0, self.steps, **options())
        for penalty in _DETECTION_PENALTIES if system.stages else ():
            yield "apgd_joint", APGD(0, self.steps, **options(penalty=penalty))
        if not adam_leads:
            yield adam
        if traits.takes_logs:
            step = max(_SOFT_RELATIVE_STEP, 4 / self.steps)
            yield (
                _SOFT_LOG_APGD,
                APGD(0, self.steps, relative_step=step, soft_log=soft_log, **joint),
            )
        if traits.tuning.precision != FULL_PRECISION:
            yield CONFIRMING, APGD(0, self.steps, **joint)
        if traits.takes_logs and self.long_run:
            yield from self._long_runs(system, traits, norm, main, joint)
        if traits.two_gradients:
            yield OWN_GRADIENT, APGD(0, self.steps, **joint)
        for _ in range(min(self.rivals, traits.classes - 1) if traits.classes > 2 else 0):
            yield TARGETED, APGD(0, self.steps, **joint)
        for _ in range(self.restarts):
            yield "apgd_restart", APGD(0, self.steps, random_start=True, **joint)
        step = max(_PGD_RELATIVE_STEP, min(1.0, 2.5 / self.steps))
        yield "pgd", PGD(0, self.steps, relative_step=step, **main)
        yield ONE_STEP, FGSM(0, **entropy)
        if self.queries >= draws:
            yield BLACK_BOX, BurstSearch(0, self.queries // draws, **joint)
        yield from self.extra.items()

    def _long_runs(
        self, system: System, traits: Traits, norm: str, main: dict[str, Any], joint: dict[str, Any]
    ) -> Iterator[tuple[str, Attack]]:
        steps, adam = self.long_run * self.steps, partial(AdamPGD, 0, soft_log=_SOFT_LOG[norm])
        yield "adam_long", adam(steps, **main)
        if norm != "linf":  # the rest cost much, and are known to win only in L-inf
            return
        # With stages, no one margin says what is near.
        options = {"relative_step": max(_NEAR_MISS_RELATIVE_STEP, 3 / steps), **main}
        onward = [(NEAR_MISS, adam(steps, soft_log=_NEAR_MISS_SOFT_LOG, **options))]
        yield from onward * (not system.stages)
        if traits.classes > 2:
            yield "adam_long_margin", adam(steps, **joint)
        yield "adam_long_whitened", adam(steps, whitened=True, **main)
        yield from onward * (not system.stages)


def named_attacks(given: Any) -> dict[str, Attack]:
    """By name, from a mapping or a list. Each is an attack, or text for ``plugins.build``."""
    is_named, found = isinstance(given, Mapping), {}
    for key, each in given.items() if is_named else enumerate(listed(given)):
        name, attack = plugins.build("attacks", each)
        name = str(key) if is_named else name if isinstance(each, str) else name.lower()
        if not isinstance(attack, Attack) or isinstance(attack, type) or name in found:
            raise AsvadvError(
                f"'{name}' must be one attack: an object, such as PGD(0), that can be called with "
                "(model, inputs, labels) and has a method replace(eps=, norm=, bounds=)"
            )
        found[name] = attack
    return found
