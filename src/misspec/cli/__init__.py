"""The `misspec` command."""

from misspec.cli.commands import main

__all__ = ["main"]
