"""Monte Carlo studies of size and power."""
