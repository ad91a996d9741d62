"""Finding the utterances that a list names, by id or by the end of a path."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from asvadv.corpora.audio_files import Parts, joined_id, path_parts
from asvadv.data import Utterance

# How many folders a Kaldi id may join to a file's name.
_MAX_JOINED_PARTS = 4


class AudioIndex:
    """``aliases`` are other names of utterances, and give their ids."""

    def __init__(
        self, utterances: Iterable[Utterance], aliases: Mapping[str, str] | None = None
    ) -> None:
        self._by_id = {utterance.id: utterance for utterance in utterances}
        self._aliases = {a: key for a, key in (aliases or {}).items() if key in self._by_id}
        self._paths = [(path_parts(u.audio), u) for u in self._by_id.values()]
        self._by_end: dict[int, dict[str, list[Utterance]]] = {}

    def __len__(self) -> int:
        return len(self._by_id)

    def match(self, entries: Iterable[str]) -> dict[str, list[Utterance]]:
        """What each entry names, if anything. Several are a file's segments, or an ambiguity."""
        found, unmatched = {}, []
        for entry in dict.fromkeys(entries):
            if named := self._named(entry):
                found[entry] = named
            else:
                unmatched.append(entry)
        # A path from another machine has folders that ours lack, and its end is an id. That
        # holds only if no other path ends alike: ann/1.wav must not stand in for bob/1.wav.
        taken = {utterance.id for named in found.values() for utterance in named}
        claims: dict[str, dict[str, Parts]] = defaultdict(dict)
        for entry in unmatched:
            parts = path_parts(entry)
            ends = (joined_id(parts[first:]) for first in range(1, len(parts)))
            if (key := next(filter(self._by_id.__contains__, ends), None)) and key not in taken:
                claims[key][entry] = parts
        for key, paths in claims.items():
            if len(set(paths.values())) == 1:
                found |= {entry: [self._by_id[key]] for entry in paths}
        return found

    def _named(self, entry: str) -> list[Utterance]:
        parts = path_parts(entry)
        name = joined_id(parts)
        for form in entry, self._aliases.get(entry), name:
            if form in self._by_id:
                return [self._by_id[form]]
        counts = [len(parts)] if len(parts) > 1 else range(1, _MAX_JOINED_PARTS + 1)
        ends = (
            self._ends(count).get(name)
            for count in counts
            if count == len(parts) or "-" in name[1:]
        )
        return next(filter(None, ends), [])

    def _ends(self, count: int) -> dict[str, list[Utterance]]:
        if count not in self._by_end:
            ends = self._by_end[count] = {}
            for parts, utterance in self._paths:
                ends.setdefault(joined_id(parts[-count:]), []).append(utterance)
        return self._by_end[count]

    def contrast(self) -> str:
        """Ends a message about a list that names none of the utterances."""
        example = next(iter(self._by_id.values()))
        return f"is among the audio, which has {example.audio}; are they of the same partition?"
