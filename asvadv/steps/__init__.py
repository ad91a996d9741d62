"""The functions that a recipe's YAML names. Each takes a ``Job``, then its settings."""
