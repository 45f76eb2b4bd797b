"""Soundpost: locate and track sounds with a network of microphones.

__init__.pyi lists the public names, and docs/python.md shows them in use. Each is loaded when it is first used, so
that a node's process stays small.
"""

import ast
import importlib
from pathlib import Path
from typing import Any

_HOMES = {
    imported.name: str(line.module)
    for line in ast.parse(Path(__file__).with_name("__init__.pyi").read_bytes()).body
    if isinstance(line, ast.ImportFrom)
    for imported in line.names
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'soundpost' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
