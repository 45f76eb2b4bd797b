"""Sample times against a simulated card, whose true times are known."""

import numpy as np
import pytest

from soundpost_node.audio.capture.clock import MAX_HELD, Delivery, Timeline

RATE, FRAMES, EPOCH = 16000, 1600, 1.78e9
SILENCE = np.zeros((FRAMES, 1), np.float32)


def at(second):
    """The number of the delivery that starts then."""
    return round(second * RATE / FRAMES)


class Card:
    """Deliveries that come late by a random time, and in order. Tests edit the arrays before `run`."""

    def __init__(self, seconds, ppm=0.0, jitter=2e-3, seed=1):
        count, self.period = at(seconds), FRAMES / RATE / (1 + ppm * 1e-6)
        self.captured = 500 + self.period * np.arange(count)
        self.delay = np.random.default_rng(seed).exponential(jitter, count)
        self.first = FRAMES * np.arange(count)
        self.clock_offset = np.full(count, EPOCH)
        self.overflowed = np.zeros(count, bool)
        self.timeline = Timeline(RATE)

    def run(self):
        """The error of each block's time, and the gaps by the number of the block."""
        delivered = np.maximum.accumulate(self.captured + self.period + self.delay)
        timed = []
        for first, overflowed, steady, offset in zip(
            self.first.tolist(), self.overflowed, delivered, self.clock_offset, strict=True
        ):
            timed += self.timeline.push(Delivery(SILENCE, first, overflowed, steady, steady + offset))
        timed += self.timeline.flush()
        gaps = {number: gap for number, (_, gap) in enumerate(timed) if gap}
        indices = np.array([block.index for block, _ in timed])
        assert list(np.flatnonzero(np.diff(indices) != FRAMES) + 1) == list(gaps)
        return np.abs([block.start for block, _ in timed] - (self.captured + self.clock_offset)), gaps


@pytest.mark.parametrize("ppm", [-100, 0, 100, 400])
def test_times_follow_a_card_that_is_off(ppm):
    card = Card(400, ppm)
    errors, gaps = card.run()
    assert not gaps
    assert errors.max() < 1e-3 + 10 * abs(ppm) * 1e-6
    assert errors[at(60) :].max() < 1e-4
    assert card.timeline.clock.drift == pytest.approx(ppm * 1e-6, abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_a_busy_machine_does_not_bias_the_times(seed):
    card = Card(300, 100, jitter=20e-3, seed=seed)
    card.delay[at(150)] = 5.0  # everything is held up, and then comes at once
    errors, gaps = card.run()
    assert not gaps
    assert errors[at(120) :].max() < 1e-3


def test_times_follow_a_crystal_that_warms_up():
    card = Card(600)
    card.captured += np.cumsum(np.linspace(0, 20e-6, len(card.captured))) * card.period
    errors, gaps = card.run()
    assert not gaps
    assert errors[at(60) :].max() < 3e-4


@pytest.mark.parametrize("step", [0.3, -2.0, 3600.0, -EPOCH])
def test_a_clock_step_shows_in_the_very_next_block(step):
    card = Card(100, 100)
    card.clock_offset[at(70) :] += step
    errors, gaps = card.run()
    assert gaps == {at(70): "clock"}
    assert errors[at(60) :].max() < 1e-4


def test_a_slewed_clock_is_followed_without_a_gap():
    card = Card(100)
    card.clock_offset[at(70) :] += np.linspace(0, 30 / 12, at(30))  # chrony's fastest slew
    errors, gaps = card.run()
    assert not gaps
    assert errors[at(60) :].max() < 1e-4


@pytest.mark.parametrize("lost", [0.05, 0.7, 600.0])
@pytest.mark.parametrize("flagged", [True, False])
def test_lost_samples_leave_a_gap_in_the_right_place_and_no_wrong_time(lost, flagged):
    card = Card(100, 100)
    card.captured[at(70) :] += lost
    card.overflowed[at(70)] = flagged
    card.delay[at(70) - 1] = 0.02  # merely late, just before the loss
    errors, gaps = card.run()
    assert gaps == {at(70): "overflow"}
    assert errors[at(60) :].max() < 1e-3


def test_a_small_loss_moves_the_times_without_restarting_the_detectors():
    card = Card(100)
    card.captured[at(70) :] += 0.008
    errors, gaps = card.run()
    assert not gaps
    assert errors[at(60) :].max() < 1e-3


def test_frames_dropped_from_a_full_queue_cost_no_accuracy():
    card = Card(100, 100)
    card.first[at(70) :] += 50 * FRAMES
    card.captured[at(70) :] += 50 * card.period
    errors, gaps = card.run()
    assert gaps == {at(70): "backlog"}
    assert errors[at(60) :].max() < 1e-4


def test_a_slow_start_does_not_tilt_the_fit():
    card = Card(60)
    card.delay[: at(8)] += 0.015
    errors, _ = card.run()
    assert errors[at(8) :].max() < 1e-3


def test_a_source_without_a_clock_is_not_hoarded():
    timeline = Timeline(RATE)
    deliveries = (Delivery(SILENCE, FRAMES * number, False, 1.0, EPOCH) for number in range(at(100)))
    assert sum(len(timeline.push(delivery)) for delivery in deliveries) >= at(100 - MAX_HELD) - 1
