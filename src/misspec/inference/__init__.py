"""Statistics, bootstraps and p-values."""
