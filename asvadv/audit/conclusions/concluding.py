"""From all that an audit found, to its results: rows, checks, warnings and the summary."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

from asvadv.audit.attacker.budgets import budget_name, is_curve
from asvadv.audit.conclusions import summary
from asvadv.audit.conclusions.certified import add_certified
from asvadv.audit.conclusions.queries import add_queries
from asvadv.audit.conclusions.tables import Tables
from asvadv.audit.listening import listening_examples
from asvadv.audit.progress import OutOfTime
from asvadv.audit.setup import Audit
from asvadv.data.audio import LSB
from asvadv.errors import some_of
from asvadv.evaluation import checks
from asvadv.evaluation.evaluate import Run
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.rows import budget_warnings
from asvadv.evaluation.suite import Suite
from asvadv.evaluation.suite.fitted import FITTED, FittedSuite
from asvadv.evaluation.suite.lineup import ADDED_ATTACKS, BLACK_BOX, CONFIRMING
from asvadv.evaluation.suite.no_gradients import NoGradientSuite
from asvadv.evaluation.suite.traits import Tuning
from asvadv.report.results import Results
from asvadv.threats import ThreatModel
from asvadv.threats.base import NO_BUDGET

_QUICK = "This is a quick audit: the full one may leave less accuracy."
_WEAKER = (
    "This attacker cannot fit a change to each example with the model's gradient. The result says "
    "nothing of one who can."
)
_SILENT = (
    "An SNR allows no change to digital silence, so these examples keep their clean result at "
    "every SNR: {}. Leave them out, or give the budget by --eps."
)
_FIRST_SUITE = (
    "{} of the examples were attacked by asvadv 0.1, whose suite was weaker and may have left more "
    "accuracy. To attack them with today's suite, give another --out."
)
_FIRST_INTERVALS = (
    "As in asvadv 0.1, the intervals take the examples as independent. They are too narrow if a "
    "speaker has several."
)


def conclude(
    audit: Audit,
    run: Run,
    outcomes: Sequence[Outcome],
    controls: Sequence[Outcome],
    metrics: Mapping[Any, str],
    quick: bool,
    cut: int | None,
) -> Results:
    """If the time ran out, ``cut`` counts the examples that survived a part of their attacks."""
    system, threats, suite = audit.system, run.threats, run.attack
    assert isinstance(suite, Suite)
    traits, broken_by = audit.traits, audit.broken_by()
    if any(CONFIRMING in (each.tried or ()) for each in outcomes):  # perhaps in an earlier run
        traits = traits._replace(tuning=Tuning("bf16"))
    attacks = suite.names(system, traits, (threats[0].norm if threats else None) or "linf")
    older = len({each.key for each in outcomes if each.tried is None})
    outcomes = [_with_tried(each, attacks) for each in outcomes]
    if system.stages:  # there is no one score, and so no EER
        metrics = {**metrics, "false_positive_pct": "Clean examples that are flagged (%)"}
        metrics.pop("eer_pct", None)
    clean, edited = [each.before_attack() for each in audit.clean], audit.edited
    if all_older := bool(outcomes) and older == len({each.key for each in outcomes}):
        # An audit that the first release finished keeps its stored results, intervals too.
        clean, outcomes = _independent(clean), _independent(outcomes)
        edited = {name: _independent(own) for name, own in edited.items()}
    tables = Tables(clean, metrics)
    if not threats:
        tables.add_clean_only()
    elif is_curve(threats[0]):
        tables.add_curve(outcomes)
    else:
        tables.add_budgets(outcomes, threats, attacks)
    if isinstance(suite, NoGradientSuite) and suite.queries:
        for threat in threats:
            own = [each for each in outcomes if each.setting.eps == threat.eps]
            add_queries(tables.results, own, suite.queries, budget_name(threat))
    tables.add_controls(controls, threats)
    tables.add_edits(edited, audit.refused_edits)
    results, made, quick = (
        tables.results,
        _checks(audit, run, suite, outcomes),
        quick and any(threats) and not isinstance(suite, FittedSuite),
    )
    made += [] if cut is None else [checks.time_check(cut, len(clean))]
    results.title, results.data = f"Audit of a {audit.task.title}", audit.description()
    results.checks = [check.as_json(system.name) for check in made]
    results.examples = listening_examples(audit, threats, outcomes)
    results.warnings = [*checks.warnings_of(made), *broken_by.values(), *audit.all_warnings()]
    results.warnings += [_QUICK] * quick + [_FIRST_SUITE.format(older)] * bool(older)
    results.warnings += [_FIRST_INTERVALS] * all_older
    results.warnings += [_WEAKER] * (bool(threats) and not suite.takes_gradients)
    if audit.smoothing:
        add_certified(results, audit.smoothing, audit.certificates, clean, threats)
    results.warnings += budget_warnings(each.eps for each in threats if each.snr_db is None)
    if threats and threats[0].snr_db is not None:
        results.warnings += (
            [_SILENT.format(some_of(audit.contents.silent))] if audit.contents.silent else []
        )
        results.warnings += _too_faint(outcomes) if system.channel is None else []
    ran = [name for name in attacks if any(name in (each.tried or ()) for each in outcomes)]
    more = *_sizes(suite, ran, quick), *_sampled(outcomes), *audit.facts["Attacks"]
    facts = {
        "Date": [date.today().isoformat()],
        "Threat model": [_threat_model(audit, suite, threats)] if threats else [],
        **audit.facts,
        "Attacks": [", ".join(ran), *more] if ran and ran != [FITTED] else [],
    }
    order = ["Model", "Data", "Cuts", "Date", "Threat model", "Fitting", "Attacks"]
    order += ["Channel", "Decision"]
    void = [check.warning for check in made if check.voids]
    results.summary = {
        "verdict": summary.verdict(results.rows, audit.unit),
        "trusted": not void,
        "void": void,
        "facts": {name: _joined(facts[name]) for name in order if facts.get(name)},
        "advice": list(summary.advice(results.rows, made, broken_by, quick)),
    }
    return results


def _sizes(suite: Suite, ran: Sequence[str], quick: bool) -> list[str]:
    steps, queries, why = suite.steps, suite.queries, ", as --quick sets" * quick
    if not isinstance(suite, NoGradientSuite):
        size = f"It makes {queries} queries" if ran == [BLACK_BOX] else f"Most take {steps} steps"
        return [size + why]
    asks = f"An attack on the scores makes up to {queries} queries" + why * (not suite.by_choice)
    return [f"Transfer takes {steps} steps{why}"] * bool(suite.surrogates) + [asks] * bool(queries)


def _sampled(outcomes: Sequence[Outcome]) -> list[str]:
    met = {each.key for each in outcomes if BLACK_BOX in (each.tried or ())}
    spared = {each.key for each in outcomes if each.correct} - met
    sentence = f"The black box took {len(met)} of the {len(met | spared)} survivors"
    return [sentence] if met and spared else []


def _joined(sentences: Sequence[str]) -> str:
    """A lone name or date takes no full stop."""
    return (text := ". ".join(sentences)) + "." * (". " in text)


def _independent(outcomes: Sequence[Outcome]) -> list[Outcome]:
    return [each._replace(speaker=None, enrolled_speaker=None) for each in outcomes]


def _with_tried(outcome: Outcome, attacks: Sequence[str]) -> Outcome:
    """The first release did not record which attacks ran; they went in turn until one won."""
    if outcome.tried is not None:
        return outcome
    first = [name for name in attacks if name not in ADDED_ATTACKS]
    end = first.index(outcome.fell_to) + 1 if outcome.fell_to in first else None
    return outcome._replace(tried=first[:end] if outcome.clean_correct else [])


def _checks(
    audit: Audit, run: Run, suite: Suite, outcomes: Sequence[Outcome]
) -> list[checks.Check]:
    made = [checks.chance_check(audit.clean, audit.traits.classes, audit.system.binary)]
    made += audit.checks
    if not run.threats:
        return made
    threat = run.threats[-1]
    beyond_reach = audit.contents.silent if threat.snr_db is not None else []
    last = [o for o in outcomes if o.setting.eps == threat.eps and o.key not in beyond_reach]
    made.append(checks.randomness_check(audit.traits.random))
    if not suite.takes_gradients:  # a weak attack is then the threat model, and no fault
        return made
    made += checks.suite_checks(outcomes)
    if is_curve(threat):
        left = [each.correct for each in last if each.clean_correct]
        return [*made, checks.drowning_check(sum(left), len(left))]
    if type(threat) is ThreatModel:  # another may well have a limit that no budget lifts
        try:
            return [*made, checks.growth_check(run, suite, audit.examples, last)]
        except OutOfTime:
            return [*made, checks.drowning_check(0, 0)._replace(passed=None, detail="no time")]
    return made if threat.eps == NO_BUDGET else [*made, checks.budget_check(threat, last)]


def _threat_model(audit: Audit, suite: Suite, threats: Sequence[ThreatModel]) -> str:
    first = threats[0]
    known = "knows the model" + " and its defences" * (audit.system.defense_name != "none")
    if isinstance(suite, NoGradientSuite) and suite.by_choice:
        others = [each.name for each in suite.surrogates.systems] if suite.surrogates else []
        means = " and ".join([*others, *["the model's scores"] * bool(suite.queries)])
        known = f"has only {means}"
    side = "the test audio, and not to the enrolment" if audit.unit == "trials" else "the audio"
    if is_curve(first):
        size = "The attacks seek the faintest that gets a wrong answer, measured by its SNR"
    elif first.eps == NO_BUDGET:
        size = "It has no further budget"
    else:
        norm = "L2" if first.norm == "l2" else "L-inf"
        size = f"Its budget is {', '.join(map(budget_name, threats))} ({norm})"
    size += f", under the threat model '{first.name}'" * bool(first.name)
    way = "goes through the channel" if audit.system.channel else "passes no room and no codec"
    return f"The attacker {known}, and {first.deed()} {side}. {size}. The audio {way}"


def _too_faint(outcomes: Sequence[Outcome]) -> list[str]:
    """An SNR does not show whether a 16-bit file could hold the change."""
    fallen = [each for each in outcomes if each.clean_correct and each.fooled]
    faint = {each.key for each in fallen if (each.linf or 0) < LSB}
    warning = (
        f"For {len(faint)} of the examples the change stays below one step of 16-bit audio. If the "
        "model only ever gets 16-bit audio, audit it with --channel pcm16."
    )
    return [warning] * bool(faint)
