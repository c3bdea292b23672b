"""Checks of what a test assumes or leaves alone. They stand apart from its p-value."""
