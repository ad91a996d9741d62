"""A recipe's settings and the bookkeeping of its jobs. Nothing here imports torch."""
