"""soundpost fusion"""

from soundpost.cli.options import Biased, Dimensions, Method, Motion, SitePath, SpeedOfSound, Temperature
from soundpost_common.daemon import stop_on_signals
from soundpost_common.site import load_site
from soundpost_fusion.options import Options


def command(
    site: SitePath,
    method: Method = None,
    motion: Motion = None,
    biased: Biased = None,
    dimensions: Dimensions = None,
    speed_of_sound: SpeedOfSound = None,
    temperature: Temperature = None,
) -> None:
    """Run the base station.

    It stores what the nodes send, locates and tracks the sources, publishes the estimates, and serves the map,
    /metrics and /healthz. Stop it with Ctrl-C or SIGTERM.
    """
    with stop_on_signals() as stop:
        from soundpost_fusion.service.run import run_fusion  # slow to load, which --help should not be

        loaded = load_site(site)
        options = Options.of(loaded).override(
            method=method,
            motion=motion,
            biased=biased,
            dimensions=dimensions,
            speed_of_sound=speed_of_sound,
            temperature=temperature,
        )
        run_fusion(loaded, options, stop=stop)
