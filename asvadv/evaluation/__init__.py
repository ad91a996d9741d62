"""One evaluation for every task: systems under attack, to outcomes, rows and sanity checks."""
