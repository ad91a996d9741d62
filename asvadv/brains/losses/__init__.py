"""Training losses: each maps a Brain and a batch to the batch that was seen, outputs and a loss."""
