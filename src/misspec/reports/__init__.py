"""HTML pages, figures and exported tables."""
