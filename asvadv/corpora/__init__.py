"""One module a corpus: its release layout to data dirs, and a synthetic stand-in."""
