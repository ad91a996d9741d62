"""Fitting a threat model on the development data, once for all processes and later runs."""

from asvadv.audit.setup import Audit
from asvadv.audit.survey import Contents
from asvadv.errors import AsvadvError, some_of
from asvadv.evaluation.evaluate import Run
from asvadv.evaluation.examples import ExampleSet
from asvadv.experiment.parts import digest_of
from asvadv.threats._universal import ANYONE, Universal
from asvadv.user_code import fingerprint


def fit_threats(audit: Audit, run: Run) -> None:
    def dev() -> ExampleSet:
        if audit.dev is None or audit.is_audited(audit.dev):
            raise AsvadvError("this threat model is fitted first: give it other data with --dev")
        return audit.dev

    def fitted() -> list[Universal]:
        found = run.fit(dev, audit.examples.examples, audit.progress).threats
        return [each for each in found if isinstance(each, Universal)]

    unfitted = [each for each in run.threats if isinstance(each, Universal) and each.needs_fitting]
    if unfitted:
        contents = Contents.read(audit.system, dev(), audit.progress).whole_digest
        key = digest_of([audit.passes.key, contents, audit.system.decision, fingerprint(unfitted)])
        stored = audit.crew.agreed("fitted", lambda: [each.as_json() for each in fitted()], key)
        pairs = zip(unfitted, stored, strict=True)
        run.threats = [threat.from_json(own, audit.out) for threat, own in pairs]
    for threat in fitted()[-1:]:
        audit.facts["Fitting"].append(_told(audit, threat, bool(unfitted)))
        if strangers := threat.victims_without_their_own():
            audit.warnings.append(
                f"{len(strangers)} enrolled speaker(s) have no {threat.name} of their own: "
                f"{some_of(strangers)}. They share one, which is a far weaker attack. Give --dev "
                "impostor trials against the audited speakers."
            )


def _told(audit: Audit, threat: Universal, fitted_here: bool) -> str:
    victims = len(threat.fitted.keys() - {ANYONE})
    kinds = [f"one for each of {victims} enrolled speakers"] * bool(victims)
    kinds += [f"one for all {'other ' * bool(victims)}examples"] * (ANYONE in threat.fitted)
    origin = "was read from a file"
    if fitted_here and audit.dev:
        count = len({e for own in threat.groups(audit.dev.examples).values() for e in own})
        origin = f"was fitted on {count} development {audit.unit}, for {threat.epochs} epochs"
    changed = sum(map(threat.takes, audit.examples.examples))
    return (
        f"The perturbation {origin}: {' and '.join(kinds)}. It changes {changed} of the audited "
        f"{audit.unit}"
    )
