"""The steps that make data dirs of a corpus, and store features."""
