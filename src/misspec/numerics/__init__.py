"""Arrays, projections, random streams and threads."""
