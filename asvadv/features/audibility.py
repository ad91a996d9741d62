"""The masking threshold: how loud a change may be, at each time and frequency, and go unheard.

The model is that of Qin and others (2019), after MPEG-1's. It takes the loudest cell of an
utterance to be played at 96 dB, and it knows no masking in time.
"""

import numpy as np
from numpy.typing import NDArray

WINDOW, HOP, _RATE = 2048, 512, 16000
_PEAK_DB, _MIN_BARKS_APART, _LOWEST_HZ = 96.0, 0.5, 20.0
_HERTZ = np.fft.rfftfreq(WINDOW, 1 / _RATE)
_BARKS = 13 * np.arctan(0.00076 * _HERTZ) + 3.5 * np.arctan((_HERTZ / 7500) ** 2)
_KHZ = np.maximum(_HERTZ, _LOWEST_HZ) / 1000
_QUIET_DB = 3.64 * _KHZ**-0.8 - 6.5 * np.exp(-0.6 * (_KHZ - 3.3) ** 2) + 0.001 * _KHZ**4 - 12

Floats = NDArray[np.float64]


def masking_threshold(power: Floats) -> Floats:
    """From the ``(frames, 1025)`` power spectra of an utterance, in any unit, to the same shape.

    Example
    -------
    >>> power = np.zeros((1, 1025))
    >>> power[0, 128] = 1.0  # 1 kHz
    >>> (10 * np.log10(masking_threshold(power)[0, [128, 256]])).round().tolist()
    [-8.0, -37.0]
    """
    if not (peak := power.max()):
        return np.zeros_like(power)
    unit = peak / 10 ** (_PEAK_DB / 10)
    return unit * np.stack([_frame_threshold(frame) for frame in power / unit])


def _frame_threshold(power: Floats) -> Floats:
    bins, levels = _maskers(power)
    apart, levels = _BARKS - _BARKS[bins, None], levels[:, None]
    slopes = np.where(apart < 0, 27, -27 + 0.37 * np.maximum(levels - 40, 0))
    masked = levels - 6.025 - 0.275 * _BARKS[bins, None] + slopes * apart
    return 10 ** (_QUIET_DB / 10) + (10 ** (masked / 10)).sum(0)


def _maskers(power: Floats) -> tuple[NDArray[np.int64], Floats]:
    """The audible peaks and their levels in dB. Of two that lie close, the louder stays."""
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] > power[2:]))
    levels = 10 * np.log10(power[peaks - 1] + power[peaks] + power[peaks + 1])
    kept: list[int] = []
    for number in np.flatnonzero(levels > _QUIET_DB[peaks]).tolist():
        if not kept or _BARKS[peaks[number]] - _BARKS[peaks[kept[-1]]] >= _MIN_BARKS_APART:
            kept.append(number)
        elif levels[number] > levels[kept[-1]]:
            kept[-1] = number
    return peaks[kept], levels[kept]
