"""The default `max_steps` of the methods whose steps grow with the problem."""

from ..model import Problem
from .predictor_corrector import PredictorCorrector


def paced(problem: Problem, least: int, per_root: int) -> int:
    """A step limit that grows as `√ν`, with room for the default solver's runs."""
    limit = least + int(per_root * row_count(problem) ** 0.5)
    return limit + PredictorCorrector.default_max_steps


def row_count(problem: Problem) -> int:
    """The number of cone rows, bounds included: about the most that `ν` can be."""
    n = problem.c.shape[-1]
    ranges = problem._sizes().get("z_l", 0)
    bounds = sum(bound is not None for bound in (problem.lb, problem.ub))
    return problem.cones.dim + (2 * (n + ranges) if ranges else bounds * n)
