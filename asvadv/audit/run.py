"""Running an audit's attacks, from where an earlier run stopped."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from asvadv.audit import follow_ups
from asvadv.audit.attacker.budgets import folder_name, is_curve
from asvadv.audit.journal import CUT, ROUNDS_FOLDER, SETTLED, Journal, Place, Record
from asvadv.audit.listening import audio_file_of
from asvadv.audit.progress import OutOfTime, Tally
from asvadv.audit.setup import Audit
from asvadv.corpora.sampling import spread
from asvadv.data.audio import read_audio
from asvadv.evaluation import audio
from asvadv.evaluation.evaluate import Run
from asvadv.evaluation.judging import setting_of
from asvadv.evaluation.outcomes import Outcome
from asvadv.evaluation.suite import Suite
from asvadv.evaluation.suite.lineup import COUNTS
from asvadv.evaluation.suite.traits import PROBED_EXAMPLES
from asvadv.evaluation.suite.worst import SUITE, Ladder, results
from asvadv.experiment.parts import digest_of
from asvadv.threats import Example
from asvadv.user_code import fingerprint

# Which scores the metrics need.
NO_SCORES, EER_SCORES, ALL_SCORES = range(3)
# Of the time that is left, if it is limited. The rest is for the follow-ups.
_SUITE_SHARE = 0.85


def open_journal(audit: Audit, run: Run, suite: Suite, recorded: Mapping[str, Any]) -> Journal:
    """An earlier audit goes on if its settings, with what is ``recorded``, are the same."""
    system, threats, traits = audit.system, run.threats, audit.traits
    setting = setting_of(system, next(iter(threats), None), SUITE)
    setting = setting._replace(details=(*audit.thresholds.items(),))
    settings = {"system": system.name, "defense": system.defense_name, **audit.thresholds}
    settings |= {"budgets": list(map(folder_name, threats)), "seed": audit.seed}
    settings |= {"ensemble": {name: getattr(suite, name) for name in COUNTS}}
    settings |= {"threats": fingerprint(threats)} if threats and threats[0].name else {}
    settings |= {"weights_and_audio": audit.contents.digest, **recorded}
    scores = {each.key: each.score or 0 for each in audit.clean}

    def holds(stored: list[Outcome]) -> bool:
        """Weights that a function hides are in no digest, but they show in its scores."""
        scored = [each for each in stored if each.key in scores]
        for each in [] if traits.random else spread(scored, PROBED_EXAMPLES):
            if abs(scores[each.key] - (each.clean_score or 0)) > 2e-3 * traits.scale:
                return False
        # The first release gave up on a hidden gradient.
        if audit.restored.through and any(each.tried is None for each in stored):
            return False
        return all(audio_file_of(audit, threats, each).is_file() for each in stored)

    journal = Journal(audit.crew, settings, setting, system.threshold, holds)
    if journal.superseded:
        audit.progress.say(f"Another audit was in {audit.out}; it is now in {journal.superseded}")
    return journal


class Attacks:
    """``records`` are what the report covers. ``is_complete`` says that no attack is left."""

    def __init__(self, audit: Audit, run: Run, suite: Suite, journal: Journal) -> None:
        self._audit, self._threats, self._suite, self._journal = audit, run.threats, suite, journal
        self._clean = {each.key: each for each in audit.clean}
        self.records: dict[Place, Record] = {}
        self.is_complete, self._order = True, list[Example]()

    def run(self, scores: int) -> None:
        audit, journal = self._audit, self._journal
        if not self._threats:
            return
        self._run_suite()
        journal.refresh()
        # The processes run out of time at different moments.
        keys = set(audit.crew.agreed("attacked", lambda: [*filter(self._is_done, self._clean)]))
        journal.refresh()
        self.is_complete = len(keys) == len(audit.examples.examples)
        self._order = [each for each in audit.order if each.key in keys]
        before = {place: journal.records[place] for place in self._places(keys)}
        self.records = dict(before)
        if self._suite.defers_black_box:
            self._run_black_box()
        # An audit that the first release began treats every score as that did, like with like.
        if scores and any(record.get("tried") is None for record in before.values()):
            scores = ALL_SCORES
        for rung in range(len(self._threats) if scores and self._suite.pushes else 0):
            self._push_scores(rung, scores)
        if changed := {place: now for place, now in self.records.items() if now != before[place]}:
            journal.revise(before, changed)

    def outcomes(self) -> list[Outcome]:
        """With all that other processes have done by now."""
        self._journal.refresh()
        known = self._journal.records.items()
        self.records = {place: record for place, record in known if place[0] in self._clean}
        stored = map(self._outcome, self.records)
        found = (each.with_speakers_of(self._clean[each.key]) for each in stored)
        return sorted(found, key=lambda each: (each.setting.eps, each.key))

    def cut_survivors(self) -> int:
        """How many examples could still get a worse result when their time ran out."""
        cut = (each for each in self.records.values() if each.get(CUT) and each["right"])
        return len({r["key"] for r in cut if not r["fooled"] or is_curve(self._threats[0])})

    def _run_suite(self) -> None:
        audit, journal, counted = self._audit, self._journal, set[int]()
        chunks = [[each for each in own if each.key in self._clean] for own in audit.chunks]
        chunks, tally = [*filter(None, chunks)], Tally(is_curve(self._threats[0]))

        def is_done(number: int, shown: bool = True) -> bool:
            keys = [each.key for each in chunks[number]]
            if shown and not all(map(self._is_done, keys)):
                journal.refresh()
            if number not in counted and all(map(self._is_done, keys)):
                counted.add(number)
                note = tally.add(journal.records[key, self._threats[-1].eps] for key in keys)
                audit.progress.count(len(keys) * shown, note)
            return number in counted

        def work(number: int) -> None:
            ladders = self._ladders([e for e in chunks[number] if not self._is_done(e.key)])
            try:
                self._suite.attack(audit.traits, ladders)
            except OutOfTime:
                # To leave out only those that hold out long would flatter the attacks.
                if all(own[-1].tried or not own[-1].is_open for own in ladders):
                    journal.add(self._saved(ladders, [CUT]))
                raise
            journal.add(self._saved(ladders))
            is_done(number)

        done = sum(len(own) for n, own in enumerate(chunks) if is_done(n, shown=False))
        with audit.progress.stage("audit", len(self._clean), _SUITE_SHARE, done):
            audit.progress.count(0, tally.add([]))
            audit.crew.share("suite", len(chunks), is_done, work)

    def _run_black_box(self) -> None:
        audit, suite = self._audit, replace(self._suite, defers_black_box=False)
        in_doubt = audit.system.gives_probabilities or audit.traits.random
        taken = set[str]()
        while suite.queries and self._order:
            outcomes = [self._outcome(p) for p in self._places(e.key for e in self._order)]
            keys = follow_ups.for_black_box(outcomes, is_curve(self._threats[0]), in_doubt)
            if not (keys := [key for key in keys if key not in taken]):
                return
            taken.update(keys)
            if not self._round("black box", keys, partial(suite.attack, audit.traits)):
                return

    def _push_scores(self, rung: int, scores: int) -> None:
        """Until no score that may still move can change a metric."""
        audit, eps = self._audit, self._threats[rung].eps
        places = [(each.key, eps) for each in self._order]
        settled = {p[0] for p in places if self.records[p].get(SETTLED)}
        settled |= {p[0] for p in places if follow_ups.is_settled(self._outcome(p))}
        while outcomes := [*map(self._outcome, places)]:
            goals: tuple[float, float] | None = math.inf, math.inf
            if scores == EER_SCORES:
                goals = follow_ups.eer_goals(outcomes, settled, audit.system.threshold)
            if goals is None:
                return
            keys = [o.key for o in outcomes if o.key not in settled and _falls_short(o, goals)]
            push = partial(self._suite.push, audit.traits, rung=rung, goals=goals)
            if not keys or not self._round("scores", keys, push, goals):
                return
            for key in (key for key in keys if _falls_short(self._outcome((key, eps)), goals)):
                settled.add(key)
                self.records[key, eps] = self.records[key, eps] | {SETTLED: True}

    def _round(
        self, name: str, keys: Sequence[str], attack: Callable[[list[Ladder]], None], *about: Any
    ) -> bool:
        """Attack these examples further. False if the time ran out."""

        def work(chunk: Sequence[Example]) -> list[Record]:
            ladders = self._ladders(chunk)
            for each in (each for ladder in ladders for each in ladder):
                stored = self._outcome((each.key, each.threat.eps))
                wavs = torch.from_numpy(read_audio(audio_file_of(audit, self._threats, stored)))
                each.restore(stored, {"audio": wavs[None].to(each.sent["audio"])})
            attack(ladders)
            return self._saved(ladders)

        audit, wanted = self._audit, set(keys)
        chosen = [each for each in self._order if each.key in wanted]
        if not audit.traits.batching.pads:
            chosen.sort(key=lambda each: audit.contents.lengths[each.key])
        chunks = list(audit.planned_batching.chunks(chosen, audit.contents.shapes))
        key = digest_of([name, about, [self.records[place] for place in self._places(keys)]])
        with audit.progress.stage(name, len(keys)):
            found = audit.crew.gather(f"{ROUNDS_FOLDER}/{key[:16]}", key, chunks, work)
        for record in (record for part in found.values() for record in part):
            place = record["key"], record["eps"]
            self.records[place] = self.records[place] | record
        self.is_complete &= len(found) == len(chunks)
        return len(found) == len(chunks)

    def _ladders(self, chunk: Sequence[Example]) -> list[Ladder]:
        audit = self._audit
        singles = audit.examples.singles(audit.system, chunk, audit.traits.batching)
        pairs = ((single, self._clean[single.examples[0].key]) for single in singles)
        return [self._suite.ladder(audit.system, *pair, self._threats) for pair in pairs]

    def _saved(self, ladders: Sequence[Ladder], marks: Sequence[str] = ()) -> list[Record]:
        """The audio comes first, so that no record is without it."""
        records = []
        for outcome, sent in results(ladders, self._suite.steps):
            audio.save_audio(audio_file_of(self._audit, self._threats, outcome), sent["audio"])
            records.append(self._journal.record(outcome, marks))
        return records

    def _places(self, keys: Iterable[str]) -> list[Place]:
        return [(key, threat.eps) for key in keys for threat in self._threats]

    def _outcome(self, place: Place) -> Outcome:
        return self._journal.outcome(self.records[place])

    def _is_done(self, key: str) -> bool:
        found = map(self._journal.records.get, self._places([key]))
        return all(record is not None and not record.get(CUT) for record in found)


def _falls_short(outcome: Outcome, goals: tuple[float, float]) -> bool:
    return (outcome.margin or 0.0) <= goals[outcome.label or 0]
