"""Runs one step of a recipe; recipe.sh calls it."""

from asvadv.cli.step import main

if __name__ == "__main__":
    raise SystemExit(main())
