"""The place and heading of a moving node: from a log for recordings, and from gpsd when live."""

from soundpost_common.errors import InputError
from soundpost_common.site import Node, Site
from soundpost_node.poses.base import Pose, Poses

__all__ = ["Pose", "Poses", "open_poses"]


def open_poses(site: Site, node: Node, *, live: bool) -> Poses | None:
    """The poses of a node, or None if it stands still. `live` says that the audio is being captured now."""
    if live and node.gpsd is not None:
        from soundpost_node.poses.gpsd import GpsdPoses

        return GpsdPoses(site, node)
    if node.poses is not None:
        from soundpost_node.poses.logged import read_poses

        return read_poses(node.poses, site.frame, site.timezone, node.position[2])
    if node.gpsd is not None:
        raise InputError(
            f"{site.path}: node '{node.id}' moves, and gpsd cannot say where it was during a recording. "
            'Give it a log too, as in poses = "drive.gpx".'
        )
    return None
