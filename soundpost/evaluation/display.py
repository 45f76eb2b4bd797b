"""Scores as a table for people."""

from collections.abc import Sequence

from soundpost.evaluation.scores import Score
from soundpost.output.wording import aligned

_ROWS = {
    "estimates": ("Estimates", "d"),
    "scored": ("Scored", "d"),
    "rmse": ("RMSE (m)", ".2f"),
    "median": ("Median error (m)", ".2f"),
    "worst": ("Worst error (m)", ".2f"),
    "bias_east": ("Bias east (m)", "+z.2f"),
    "bias_north": ("Bias north (m)", "+z.2f"),
    "up_rmse": ("Height RMSE (m)", ".2f"),
    "speed_rmse": ("Speed RMSE (m/s)", ".2f"),
    "time_rmse": ("Time RMSE (s)", ".4f"),
    "coverage": ("Coverage", ".0%"),
    "inside_95": ("Inside the 95% ellipse", ".0%"),
    "switches": ("Changes of track id", "d"),
    "false": ("False", "d"),
    "unscored": ("Outside the truth's times", "d"),
}
_PLURALS = {"track": "Tracks", "fix": "Fixes", "source": "Still sources", "pass": "Passes", "event": "Events"}
_MOST_COLUMNS = 6


def score_table(scores: Sequence[Score]) -> list[list[str]]:
    """Rows of text, the header first, with a column for each score. Single sources are left out if they are many."""
    if len(scores) > _MOST_COLUMNS:
        scores = [score for score in scores if score.source is None]
    rows = [["", *(_PLURALS[score.kind] if score.source is None else score.source for score in scores)]]
    for name, (label, style) in _ROWS.items():
        values = [getattr(score, name) for score in scores]
        if any(value is not None for value in values) and (name != "unscored" or any(values)):
            rows.append([label, *("" if value is None else format(value, style) for value in values)])
    return rows


def score_text(scores: Sequence[Score]) -> str:
    """The same table, for a terminal."""
    return "".join(f"{line}\n" for line in aligned(score_table(scores), str.rjust, gap=3))
