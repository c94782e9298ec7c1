"""The ``cvxtao`` command."""

from cvxtao.cli.command import main

__all__ = ["main"]
