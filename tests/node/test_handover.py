"""Parcels on their way from the listener to the loop."""

import select
from contextlib import closing

from soundpost_node.link.handover import Handover
from soundpost_node.link.outbox import Parcel


def rings(handover, parcel):
    handover.put(parcel)
    rung = bool(select.select([handover.bell], [], [], 0)[0])
    assert handover.take().progress == parcel.progress
    return rung


def test_only_what_fusion_waits_for_wakes_the_loop():
    with closing(Handover(1.0)) as handover:
        assert [tenth for tenth in range(25) if rings(handover, Parcel(progress=tenth / 10))] == [0, 10, 20]
        assert not rings(handover, Parcel())
        assert rings(handover, Parcel([b"row"], 2.5))
        assert rings(handover, Parcel(progress=2.6, last=True))


def test_parcels_that_wait_come_as_one_with_the_latest_progress_and_bookmark():
    with closing(Handover(1.0)) as handover:
        handover.put(Parcel([b"a", b"b"], 1.0, urgent=True, bookmark=("take", 1.0)))
        handover.put(Parcel([b"c"], 2.0, bookmark=("take", 2.0)))
        handover.put(Parcel(last=True, bookmark=("take", 3.0)))
        assert handover.take() == Parcel([b"a", b"b", b"c"], 2.0, urgent=True, last=True, bookmark=("take", 3.0))
        assert handover.take() is None
