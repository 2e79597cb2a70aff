"""Modules that take long to load, and that many calls never need."""

from __future__ import annotations

import sys
from importlib import import_module
from typing import Any


class Late:
    """Stands in for a module, which is imported when one of its names is first used."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        # Tools such as doctest probe every global for special names.
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(import_module(self._module), name)


def is_a(value: object, module: str, *classes: str) -> bool:
    """``isinstance``, without loading the module: until it is loaded, it has made no objects."""
    return module in sys.modules and any(
        isinstance(value, getattr(import_module(module), name)) for name in classes
    )
