"""The options that steer estimation, declared once for all commands that take them."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from soundpost_common.site.estimation import METHODS

Overrides = dict[str, Any]
"""Arguments for `Options.override`."""

_Command = Callable[..., None]
_option = functools.partial(typer.Option, rich_help_panel="Estimation (overrides the site file)")


def _declared(
    *,
    method: Annotated[str | None, _option(metavar="NAME", help=f"{', '.join(METHODS)}.")] = None,
    motion: Annotated[str | None, _option(metavar="KIND", help="still, straight or manoeuvring.")] = None,
    biased: Annotated[bool | None, _option("--biased/--unbiased", help="Estimate each node's heading error.")] = None,
    dimensions: Annotated[int | None, _option(metavar="2|3", help="Default: 3 only with elevations.")] = None,
    speed_of_sound: Annotated[float | None, _option(metavar="M_PER_S", help="Default: 343.")] = None,
    temperature: Annotated[float | None, _option(metavar="CELSIUS", help="Sets the speed of sound.")] = None,
    smooth: Annotated[bool, _option("--smooth", help="Also use the future, for better tracks.")] = False,
    max_range: Annotated[float | None, _option(metavar="METRES", help="How far a node hears. Default: 5000.")] = None,
    outlier_probability: Annotated[
        float | None, _option(metavar="P", help="The share of wild bearings. Default: 0.1.")
    ] = None,
) -> None:
    """Only its signature is used."""


LIVE = ("method", "motion", "biased", "dimensions", "speed_of_sound", "temperature")
RECORDED = (*LIVE, "smooth")
WITHOUT_SITE = (*RECORDED, "max_range", "outlier_probability")


def with_overrides(names: tuple[str, ...]) -> Callable[[_Command], _Command]:
    """Show these options in place of a command's keyword-only parameter `overrides`, which gets their values."""

    def decorate(command: _Command) -> _Command:
        @functools.wraps(command)
        def gathering(**given: Any) -> None:
            overrides = {name: given.pop(name) for name in names}
            command(**given, overrides=overrides)

        own, declared = inspect.signature(command), inspect.signature(_declared).parameters
        parameters, at = list(own.parameters.values()), list(own.parameters).index("overrides")
        parameters[at : at + 1] = [declared[name] for name in names]
        gathering.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]
        return gathering

    return decorate
