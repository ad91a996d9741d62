"""The words that name the class of a trial."""

import difflib

BONAFIDE, SPOOF, TARGET, NONTARGET = "bonafide", "spoof", "target", "nontarget"
# A countermeasure's classes, in the order of its logits.
CM_CLASSES = (SPOOF, BONAFIDE)
_SPELLINGS = {
    BONAFIDE: ("bonafide", "genuine", "human", "real"),
    SPOOF: ("spoof", "spoofed", "fake", "deepfake"),
    TARGET: ("target", "tgt"),
    NONTARGET: ("nontarget", "impostor", "imposter", "imp"),
}
_LABELS = {spelling: label for label, spellings in _SPELLINGS.items() for spelling in spellings}
_JOINERS = str.maketrans("", "", "-_ ")


def label_of(word: str) -> str | None:
    """The class that a word such as ``Bona-fide`` names, or None."""
    return _LABELS.get(word.lower().translate(_JOINERS))


def resembles_label(word: str) -> bool:
    """Whether a word such as ``bonafid`` is a label, or one that was mistyped."""
    return bool(difflib.get_close_matches(word.lower().translate(_JOINERS), _LABELS, 1, 0.7))
