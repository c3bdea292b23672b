"""Where and how much a model fails."""
