"""The steps that score and attack trained systems."""
