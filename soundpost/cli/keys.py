"""`soundpost keys`."""

from typing import Annotated

import typer

from soundpost.cli.options import SitePath
from soundpost_common.errors import InputError
from soundpost_common.service.keys import FUSION_TOKEN, NODE_TOKEN, Keys
from soundpost_common.site import load_site


def command(
    site: SitePath,
    subscriber: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Also make a key for a program that reads estimates from another computer."),
    ] = None,
    revoke: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Delete the key of this node or subscriber, and make none.")
    ] = None,
) -> None:
    """Make the keys and tokens that a site lacks, or revoke one.

    Run it at the base station. Existing keys are never replaced, so run it again after adding a node.
    """
    keys = Keys(load_site(site))
    if revoke and subscriber:
        raise InputError("Give either --revoke or --subscriber, not both.")
    for name in revoke or ():
        keys.revoke(name)
        print(f"Revoked '{name}'. A running fusion service stops listening to it within a few seconds.")
    if revoke:
        return
    first, made = not keys.in_use, keys.make(subscriber or ())
    if not made:
        print(f"{keys.folder} has every key already.")
        return
    print(f"Made in {keys.folder}:", *(path.relative_to(keys.folder) for path in made), sep="\n  ")
    print(
        f"\nGive each node only fusion.key and its own nodes/ID.secret, and {NODE_TOKEN} if it serves /metrics.\n"
        f"Keep the rest here. From another computer, the map is at /?token= followed by what is in {FUSION_TOKEN}."
    )
    if first:
        print("Restart fusion and the nodes if they are running.")
