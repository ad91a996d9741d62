"""The functions that a recipe's YAML names. Each takes a job, and then its settings."""

import sys

from asvadv.moved import MovedModules

sys.meta_path.append(MovedModules())
