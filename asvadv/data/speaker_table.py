"""An ``utt2spk`` that a user gives for a score file."""

from pathlib import Path

import numpy as np

from asvadv.data.column import Column, places_in
from asvadv.data.sheet import read_sheet
from asvadv.data.speaker_column import headed_speakers
from asvadv.data.trial_ids import DEPTHS, Rows, bare_ids, duplicate_error, first_rows


class SpeakerTable:
    """An utterance and its speaker on each line; or any table with a column headed ``speaker``."""

    def __init__(self, path: Path) -> None:
        self.sheet = sheet = read_sheet(path)
        others = list(range(len(sheet.columns)))
        if len(others) > 2 and sheet.is_row_number(0):
            del others[0]
        column = headed_speakers(sheet)
        if len(others) < 2 or (column is None and len(others) > 2):
            raise sheet.error(
                0, "expected '<utterance> <speaker>', or a header with a column 'speaker'"
            )
        column = others[-1] if column is None else column
        self.speakers = sheet.columns[column]
        self._ids = max((sheet.columns[c] for c in others if c != column), key=lambda c: c.distinct)
        firsts = first_rows(self._ids.hashes)
        if len(twice := np.flatnonzero(self.speakers.hashes != self.speakers.hashes[firsts])):
            row = twice[0]
            raise duplicate_error(
                sheet, (self._ids[row],), row, firsts[row], len(twice), ", with another speaker"
            )

    def rows_of(self, utterances: Column) -> Rows:
        """Each utterance's row here, or -1. Folders and extensions may differ, as in the join."""
        rows = np.full(len(utterances), -1)
        for depth in DEPTHS:
            ours, theirs = (bare_ids(c, depth) if depth else c for c in (self._ids, utterances))
            if (self.speakers.hashes != self.speakers.hashes[first_rows(ours.hashes)]).any():
                break  # so short a form no longer tells the speakers apart
            rows = np.where(rows < 0, places_in(ours.hashes, theirs.hashes), rows)
            if (rows >= 0).all():
                break
        return rows
