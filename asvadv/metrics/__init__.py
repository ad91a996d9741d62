"""EER, detection costs, DET and ROC curves, and confidence intervals. They need NumPy only."""

from asvadv.metrics.costs import a_dcf, act_dcf, cllr, min_dcf
from asvadv.metrics.curves import DetCurve, auc, det_curve, eer, per_attack_eer, roc_curve
from asvadv.metrics.intervals import paired_difference_interval, wilson_interval
from asvadv.metrics.tandem import AsvRates, min_tdcf

__all__ = [
    "AsvRates",
    "DetCurve",
    "a_dcf",
    "act_dcf",
    "auc",
    "cllr",
    "det_curve",
    "eer",
    "min_dcf",
    "min_tdcf",
    "paired_difference_interval",
    "per_attack_eer",
    "roc_curve",
    "wilson_interval",
]
