"""The site file: one TOML file that describes a deployment for the nodes and the base station alike."""

from soundpost_common.site.load import as_site, load_site
from soundpost_common.site.model import Site
from soundpost_common.site.node import Node

__all__ = ["Node", "Site", "as_site", "load_site"]
