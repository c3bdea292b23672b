"""Formulas: parsing, checking and evaluating them."""
