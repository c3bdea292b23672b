"""Fitted statsmodels results."""
