"""From what the user passed to a model: one file a source."""
