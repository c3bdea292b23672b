"""Loading what a table of implementations names, so that the table itself imports nothing."""

from importlib import import_module
from typing import Any


def load(place: str) -> Any:
    """`place` is "module:name"."""
    module, _, name = place.partition(":")
    return getattr(import_module(module), name)
