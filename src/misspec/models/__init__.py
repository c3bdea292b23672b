"""Models: each gives residuals and their gradient at θ."""
