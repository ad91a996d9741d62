"""From all that an audit found, to its results."""
