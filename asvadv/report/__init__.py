"""``results.json`` to terminal tables, Markdown, plots and one HTML page."""
