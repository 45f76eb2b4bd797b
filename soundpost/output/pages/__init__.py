"""Self-contained HTML pages with figures, for plans and reports."""
