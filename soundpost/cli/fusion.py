"""`soundpost fusion`."""

from soundpost.cli.estimation import LIVE, Overrides, with_overrides
from soundpost.cli.options import SitePath
from soundpost_common.service.daemon import stop_on_signals
from soundpost_common.site import load_site
from soundpost_fusion.options import Options


@with_overrides(LIVE)
def command(site: SitePath, *, overrides: Overrides) -> None:
    """Run the base station.

    It stores what the nodes send, locates and tracks the sources, publishes the estimates, and serves the map,
    /metrics and /healthz. Stop it with Ctrl-C or SIGTERM.
    """
    with stop_on_signals() as stop:
        from soundpost_fusion.service.run import run_fusion  # slow to load, which --help should not be

        loaded = load_site(site)
        run_fusion(loaded, Options.of(loaded).override(**overrides), stop=stop)
