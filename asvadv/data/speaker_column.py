"""Finding the column of a protocol that names the speakers."""

import re

from asvadv.data.cells import mostly
from asvadv.data.labels import label_of
from asvadv.data.sheet import Sheet

SEX = re.compile(r"m|f|(fe)?males?|(wo)?m[ae]n", re.IGNORECASE)
_PARTITION = re.compile(
    r"train(ing)?|test(ing)?|dev(el(opment)?)?|eval(uation)?|val(id(ation)?)?|enroll?(ment)?"
    r"|probes?|(sess?(ion)?|day|take)[-_ ]?\d*|wavs?|flac",
    re.IGNORECASE,
)
_CONDITION = re.compile(
    r"nocodec|[au]law|gsm|g7\d\d|pstn|opus|aac|(\w+_)?(mp3|m4a|ogg)|progress|hidden", re.IGNORECASE
)
_HEADING = re.compile("(claimed)?(speaker|spkr?)(id|name)?|clientid")


def is_partition_or_sex(name: str) -> bool:
    """Nobody would call a speaker so."""
    return bool(SEX.fullmatch(name) or _PARTITION.fullmatch(name))


def headed_speakers(sheet: Sheet) -> int | None:
    return next((c for c in range(len(sheet.columns)) if _HEADING.fullmatch(sheet.name(c))), None)


def speaker_column(sheet: Sheet, audio_column: int) -> int | None:
    """Under their heading or, as in every ASVspoof, right before the utterances."""
    if sheet.header:
        return headed_speakers(sheet)
    # The utterance, its speaker and its label, as In-the-Wild has them, are the other order.
    column = audio_column - 1 if audio_column else 1 if len(sheet.columns) == 3 else None
    if column and column < audio_column and mostly(SEX.fullmatch, sheet.columns[column]):
        column -= 1
    return column if column is not None and _may_be_speakers(sheet, column) else None


def _may_be_speakers(sheet: Sheet, column: int) -> bool:
    if sheet.is_fractional(column) or sheet.is_flag(column) or sheet.is_row_number(column):
        return False
    names = sheet.columns[column].words
    is_attack = column and "-" in names
    if all(map(is_partition_or_sex, names)) or any(map(_CONDITION.fullmatch, names)):
        return False
    return not (is_attack or any(map(label_of, names)) or names == {"-"})
