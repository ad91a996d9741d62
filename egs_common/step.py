"""Runs one step of a recipe; recipe.sh calls it."""

import gc

from asvadv.cli.step import main

if __name__ == "__main__":
    status = main()
    gc.freeze()  # or Python walks all of torch's objects on its way out
    raise SystemExit(status)
