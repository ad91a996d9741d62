"""Telling which level of folders holds the speakers, by the folders' names and their shape."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence

from asvadv.corpora.audio_files import Parts
from asvadv.corpora.sampling import spread
from asvadv.data.labels import label_of
from asvadv.data.speaker_column import SEX, is_partition_or_sex
from asvadv.errors import AsvadvError, some_of

_SPEAKER = re.compile(
    r"(id|spkr?|speaker|talker|actor|subject|person|user|client)[-_ ]?\d+\w*"
    r"|(fe)?male[-_ ]?\d+|(spkr?|speaker)[-_ ]?[a-z]|(spkr?|speaker)[-_ ](?!data|audio|wav)\w+"
    r"|[pmf]\d{3}|s\d{4}|(la|pa)_\d{4}"  # VCTK, AVspoof, AISHELL, ASVspoof
    r"|(?!fold|file|film|meet|mode|mono)[mf][a-z]{3}\d",  # TIMIT
    re.IGNORECASE,
)
# Under a speaker, "s1" is as likely a session.
_SHORT_SPEAKER = re.compile(r"s[-_]?\d+", re.IGNORECASE)
# These may as well be people, or letters that stand for them.
_GIVEN_NAME = re.compile("dev|val|mic|day|man|m|f", re.IGNORECASE)
_NOT_A_PERSON = re.compile(
    # Partitions and groups
    r"train(ing)?|test(ing)?|dev(el(opment)?)?|eval(uation)?|val(id(ation)?)?|enroll?(ment)?"
    r"|probes?|(sub)?set|part|split|fold|group|batch|dis[ck]|cd|dr|dialect|region|accent|site"
    # Containers
    r"|wavs?|flac|mp|aac|audios?|data|clips?|recordings?|vox(celeb)?|asvspoof|attacks?"
    # Sessions and conditions
    r"|sess?(ion)?|day|take|rec|vid(eo)?|chap(ter)?|book|call|mic|phone|device|channel|room"
    r"|clean|noisy|other|(fe)?males?|(wo)?men"
)
_DATE = re.compile(r"(19|20)\d\d[-_.]?\d\d[-_.]?\d\d.*")
# Dates, and YouTube's ids.
_SESSION = re.compile(rf"{_DATE.pattern}|(?=.+[A-Z0-9])[\w-]{{11}}|v\d*")
_PROBED_FILES = 200


class SpeakersNotFound(AsvadvError):
    """The folders do not say who speaks. The caller knows which option would."""


def find_levels(files: Sequence[Parts], shared: int) -> tuple[dict[Parts, int], list[str]]:
    """The place of the speaker's folder in each path that has one, and warnings about it.

    The first ``shared`` folders are the same for the whole corpus.
    """
    places = _below_groups(files, shared)
    names = {parts[place] for parts, place in places.items()}
    top = {parts: shared for parts in files if shared < len(parts) - 1}
    if places != top and _are_speakers_after_all(top, places):
        above = sorted({parts[shared] for parts in top})
        return top, [
            f"the {len(above)} folders at level {shared + 1} ({some_of(above)}) were taken for "
            "the speakers, though they may be groups or sessions"
        ]
    if not places or _mostly(_SPEAKER, names):
        return places, []
    for step in range(1, min(len(parts) - 1 - place for parts, place in places.items())):
        deeper = {parts: place + step for parts, place in places.items()}
        lower = {parts[place] for parts, place in deeper.items()}
        if all(map(_SPEAKER.fullmatch, lower)):
            if len(lower) > len(names):
                return deeper, []
            # No more than the folders above, so they may be sessions or loudspeakers.
            doubt = _doubt(places, sorted(lower), step)
            if len(lower) < len(names):
                return places, [f"{doubt}, and the former were taken"]
            return deeper, [f"{doubt}, and the latter were taken"]
    below = _possible_speakers_below(places)
    if not below or _mostly(_SHORT_SPEAKER, names):
        return places, []
    return places, [f"{_doubt(places, below, 1)}, and the former were taken"]


def _doubt(places: dict[Parts, int], below: Sequence[str], step: int) -> str:
    names = sorted({parts[place] for parts, place in places.items()})
    level = min(places.values()) + 1
    return (
        f"the speakers could be the {len(names)} folders at level {level} ({some_of(names)}), "
        f"or the {len(below)} at level {level + step} ({some_of(below)})"
    )


def _are_speakers_after_all(top: dict[Parts, int], places: dict[Parts, int]) -> bool:
    """Whether folders that were stepped over, such as ``rec01``, hold only files or sessions."""
    names = {parts[place] for parts, place in top.items()}
    if all(label_of(name) or is_partition_or_sex(name) for name in names):
        return False
    return not places or all(_DATE.fullmatch(parts[place]) for parts, place in places.items())


def is_no_person(name: str, ignored: Collection[str] = ()) -> bool:
    """Whether a folder is named for a partition, a class, a group or a session."""
    if label_of(name) or SEX.fullmatch(name):
        return True
    words = [word for word in _words(name) if word not in ignored and len(word) > 2]
    words = words or _words(name)
    known = [bool(label_of(word) or _NOT_A_PERSON.fullmatch(word)) for word in words]
    is_plain = all(is_known or len(word) < 3 for word, is_known in zip(words, known, strict=True))
    return any(known) and is_plain and not _SPEAKER.fullmatch(name)


def _words(name: str) -> list[str]:
    return [word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def _below_groups(files: Sequence[Parts], shared: int) -> dict[Parts, int]:
    """Step over the levels that are plainly not of speakers."""
    places = {parts: shared for parts in files if shared < len(parts) - 1}
    has_stepped = False
    while places:
        names = {parts[place] for parts, place in places.items()}
        common = set.intersection(*(set(_words(name)) for name in names))  # as a corpus's name is
        groups = {name for name in names if is_no_person(name, common)}
        if groups != names and all(map(_GIVEN_NAME.fullmatch, groups)):
            groups = set()
        nested = {parts[place] for parts, place in places.items() if place < len(parts) - 2}
        is_container = has_stepped and len(names) == 1 and not _mostly(_SPEAKER, names)
        if groups == names or (nested == names and (is_container or 2 * len(groups) >= len(names))):
            passed = names
        elif not (passed := groups & nested if has_stepped or len(groups) > 1 else set()):
            break
        stepped = ((parts, place + (parts[place] in passed)) for parts, place in places.items())
        places = {parts: place for parts, place in stepped if place < len(parts) - 1}
        has_stepped = True
    return places


def _possible_speakers_below(places: dict[Parts, int]) -> list[str]:
    """The names one level down, unless something shows that they are sessions."""
    parents = defaultdict(set)
    for parts, place in places.items():
        if place == len(parts) - 2:
            return []
        parents[parts[place + 1]].add(parts[place])
    repeated = {name for name, above in parents.items() if len(above) > 1}
    sessions = [
        name
        for name in parents
        if is_no_person(name) or _SESSION.fullmatch(name) or (name in repeated and name.isdigit())
    ]
    probes = spread(list(places.items()), _PROBED_FILES)
    named = sum(
        any(re.match(rf"{re.escape(parts[place])}[-_. ]", name) for name in parts[place + 1 :])
        for parts, place in probes
    )
    are_few = len(parents) <= len(set().union(*parents.values()))
    if are_few or 2 * len(sessions) >= len(parents) or 2 * named > len(probes):
        return []
    return sorted(parents)


def _mostly(pattern: re.Pattern[str], names: Collection[str]) -> bool:
    return 2 * sum(bool(pattern.fullmatch(name)) for name in names) > len(names)
