"""A system under attack, to rows of results and trust checks."""
