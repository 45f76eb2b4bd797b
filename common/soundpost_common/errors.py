"""The two ways in which Soundpost declines: the input is bad, or it is good but holds no answer."""

import difflib
from collections.abc import Iterable
from typing import Literal

Reason = Literal[
    "too_few_nodes",
    "parallel",
    "behind",
    "out_of_range",
    "inconsistent",
    "ambiguous",
    "unobservable",
    "unconfirmed",
    "overloaded",
]


class InputError(ValueError):
    """Bad input. The message names the file, the place and the remedy; the command line prints it and exits 2."""


class NoEstimate(Exception):
    """The measurements cannot give a position. `reason` is a word to count by; the message is for people."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(reason, detail)
        self.reason = reason
        self.detail = detail

    def __str__(self) -> str:
        return self.detail


def suggestion(given: str, known: Iterable[str]) -> str:
    """A sentence that offers the known word nearest to a mistyped one, or else lists them."""
    names = list(known)
    if close := difflib.get_close_matches(given.lower(), names, 1):
        return f"Did you mean '{close[0]}'?"
    return f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."
