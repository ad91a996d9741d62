"""One module a corpus: its release layout to data dirs, and a synthetic stand-in."""

# The file that marks a stand-in, so that no copy of one is taken for real speech.
SYNTHETIC_MARK = "SYNTHETIC.TXT"
