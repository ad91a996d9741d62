"""An audit's outcomes, to its rows, its tables and its curve."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from asvadv.audit.attacker.budgets import budget_name
from asvadv.audit.attacker.controls import AS_SENT, DIGITAL, DIGITAL_THROUGH, NO_CHANNEL, RANDOM
from asvadv.audit.conclusions import curve
from asvadv.audit.edits import EDITS
from asvadv.evaluation.outcomes import WORST_CASE, Outcome, by_setting, worst_case
from asvadv.evaluation.rows import Row, rows
from asvadv.report.results import ROBUSTNESS, Results
from asvadv.threats import ThreatModel
from asvadv.threats.base import NO_BUDGET

ACCURACY = "accuracy_pct"
# The metrics of decisions, which a curve gives too; and how a sentence tells of each.
ERRORS = {
    "false_accept_pct": "of impostors are accepted",
    "spoof_accepted_pct": "of spoofs are accepted",
    "spoof_trials_accepted_pct": "of spoofs are accepted",
    "nontargets_accepted_pct": "of other speakers are accepted",
    "false_reject_pct": "of true speakers are rejected",
    "bonafide_rejected_pct": "of bona fide utterances are rejected",
}
_ROBUST = (
    "Under attack an example counts only if it is right when clean, and no attack within the "
    "budget gets a wrong answer through. A stronger attack may leave less."
)
_SNR = "SNR is how much fainter the change is than the speech: 40 dB is 1 % of its amplitude. "
_EPS = "eps is the most that the attack may change any sample, where full scale is 1. "
_EER = (
    " For the EER, each example has its most misleading score. An EER above 50 % means that what "
    "should be rejected now scores higher than what should be accepted."
)
_NO_EER = " The curve holds for one threshold, so it gives no EER under attack."
_CONTROLS = {
    NO_CHANNEL: "clean, without the channel",
    DIGITAL: "a digital attack, without the channel",
    DIGITAL_THROUGH: "that audio through the channel",
    AS_SENT: "the attack",
    RANDOM: "a random change",
}
_CHANNEL = (
    "A digital attack is made as if there were no channel, and takes all of its steps. Every line "
    "has the same threshold."
)
_RANDOM = (
    "The random change is of the attack's kind and size, and knows nothing of the model. Unlike in "
    "the worst case, each example counts as it was sent."
)


class Tables:
    """Fills ``results``. ``metrics`` gives each one's title."""

    def __init__(self, clean: Sequence[Outcome], metrics: Mapping[Any, str]) -> None:
        self.results, self._columns = Results(), dict[str, str]()
        self._metrics = {ACCURACY: "Accuracy (%)", **metrics}
        self._clean = self._add("clean", clean, self._metrics)

    def add_clean_only(self) -> None:
        self._show("Results", [self._clean])

    def add_budgets(
        self, outcomes: Sequence[Outcome], threats: Sequence[ThreatModel], attacks: Sequence[str]
    ) -> None:
        """``attacks`` are the suite's, in order."""
        lines, in_turn = [self._clean], list[Row]()
        for threat in threats:
            budget = {} if threat.snr_db is None else {"min_snr_db": threat.snr_db}
            worst = [each.under(**budget) for each in worst_case(outcomes, [threat.eps])]
            lines.append(self._add(f"worst case, {budget_name(threat)}", worst, self._metrics))
            ran = {name for o in outcomes if o.setting.eps == threat.eps for name in o.tried or ()}
            left = (_after(o, attacks[: n + 1]) for n in range(len(attacks)) for o in worst)
            in_turn += [row | {"ran": row["attack"] in ran} for row in rows(left, [ACCURACY])]
        unit = _EPS * (threats[0].eps != NO_BUDGET) if threats[0].snr_db is None else _SNR
        self._show("Results", lines, unit + _ROBUST + _EER * ("eer_pct" in self._columns))
        points = [row for row in self.results.rows if row["metric"] == ACCURACY]
        band = [[n, *row.get("ci95", [row["value"]] * 2)] for n, row in enumerate(points)]
        series = {"x": [*range(len(points))], "y": [row["value"] for row in points], "band": band}
        self._chart(series, x_names=["clean", *map(budget_name, threats)])
        self.results.rows += in_turn
        ran = {row["attack"] for row in in_turn if row["ran"]}
        columns = [{"heading": budget_name(t), "eps": t.eps, "ran": True} for t in threats]
        lines = [{"heading": name, "attack": name} for name in attacks if name in ran]
        note = "An attack takes the examples that are left. A dash shows that it did not run."
        self._show("Accuracy (%) left after each attack in turn", lines, note, columns)

    def add_curve(self, outcomes: Sequence[Outcome]) -> None:
        self.results.rows += (median := curve.median_rows(outcomes))
        metrics = {key: self._metrics[key] for key in self._metrics if key in (ACCURACY, *ERRORS)}
        lines = {
            snr: self._add(f"worst case, SNR {snr} dB", curve.at_snr(outcomes, snr), metrics)
            for snr in curve.row_budgets(outcomes)
        }
        shown = [self._clean, *(lines[snr] for snr in curve.table_budgets(outcomes))]
        self._show("Results", shown, _SNR + _ROBUST + _NO_EER * ("eer_pct" in self._columns))
        marks = {"marks": [[row["value"], 50] for row in median]}
        self._chart(curve.curve_series(outcomes) | marks)

    def add_controls(self, outcomes: Sequence[Outcome], threats: Sequence[ThreatModel]) -> None:
        budgets = {each.eps: f", {budget_name(each)}" * (len(threats) > 1) for each in threats}
        lines = {
            (setting.attack, setting.eps): self._add(
                _CONTROLS[setting.attack] + budgets.get(setting.eps, ""), own, self._metrics
            )
            for setting, own in by_setting(outcomes).items()
        }

        def of(eps: float, *names: str) -> list[Row]:
            return [lines[name, eps] for name in names if (name, eps) in lines]

        if shown := of(0, NO_CHANNEL):
            shown.append(self._clean | {"heading": "clean, through the channel"})
            for eps in (eps for eps in budgets if of(eps, DIGITAL)):
                heading = f"worst case of the attacks made through the channel{budgets[eps]}"
                shown += of(eps, DIGITAL, DIGITAL_THROUGH)
                shown.append({"heading": heading, "attack": WORST_CASE, "eps": eps})
            self._show("What the channel does", shown, _CHANNEL)
        if shown := [line for eps in budgets for line in of(eps, AS_SENT, RANDOM)]:
            sent = (row for row in self.results.rows if row["attack"] == AS_SENT)
            ratios = [f"{row['median_snr_db']:.1f}" for row in sent if "median_snr_db" in row]
            size = f" The attack's median SNR is {' and '.join(ratios)} dB." * bool(ratios)
            self._show("Beside a random change", [self._clean, *shown], _RANDOM + size)

    def add_edits(self, edited: Mapping[str, Sequence[Outcome]], refused: Iterable[str]) -> None:
        lines = [self._add(EDITS[name].heading, own, self._metrics) for name, own in edited.items()]
        note = " ".join(["The clean audio, changed in ways that need no attacker.", *refused])
        self._show("Plain edits", [self._clean, *lines], note)

    def _add(self, heading: str, own: Sequence[Outcome], metrics: Mapping[Any, str]) -> Row:
        """A setting's rows, and its line of a table."""
        for metric, title in metrics.items():
            for row in rows(own, [metric]):
                self.results.rows.append(row)
                self._columns.setdefault(row["metric"], title or row["metric"])
        return {"heading": heading, "attack": own[0].setting.attack, "eps": own[0].setting.eps}

    def _show(self, title: str, lines: list[Row], note: str = "", columns: Any = None) -> None:
        columns = columns or [{"heading": h, "metric": key} for key, h in self._columns.items()]
        systems = [self.results.rows[0]["system"]]
        view = {"title": title, "note": note, "systems": systems, "lines": lines}
        self.results.views += [view | {"columns": columns}] * bool(lines)

    def _chart(self, series: Mapping[str, Any], **more: Any) -> None:
        chart = {"group": "Accuracy under attack", "title": "", "kind": ROBUSTNESS, **more}
        self.results.charts.append(chart | {"series": [{"name": "accuracy", **series}]})


def _after(outcome: Outcome, attacks: Sequence[str]) -> Outcome:
    correct = outcome.clean_correct and outcome.fell_to not in attacks
    left = Outcome(outcome.setting, outcome.key, outcome.clean_correct, correct)
    return left.with_speakers_of(outcome).under(attack=attacks[-1], cumulative=True)
