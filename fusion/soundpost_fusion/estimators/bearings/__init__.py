"""Positions from bearings. `SOLVERS` holds the methods that solve one group of bearings, by name."""

from soundpost_fusion.estimators.bearings import cauchy, linear, m_estimators, mixture
from soundpost_fusion.estimators.bearings.fit import Solver

SOLVERS: dict[str, Solver] = {
    "auto": mixture.mixture,
    "ls": linear.least_squares,
    "wls": linear.weighted_least_squares,
    "tls": linear.total_least_squares,
    "ml": m_estimators.maximum_likelihood,
    "cauchy": cauchy.cauchy,
    "cauchy-plain": cauchy.cauchy_plain,
    "huber": m_estimators.huber,
    "tukey": m_estimators.tukey,
    "huber-ple": linear.huber_pseudolinear,
}
