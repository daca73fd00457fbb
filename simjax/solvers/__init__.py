"""The solvers. Each is a frozen dataclass of options; `get` finds one by name."""

import dataclasses
from typing import Any

from simjax._checks import one_of
from simjax.solvers import parts
from simjax.solvers._ask_tell import AskTell
from simjax.solvers._base import Solver
from simjax.solvers.approximation._accelerated import ACSA
from simjax.solvers.approximation._classical import Kesten, KieferWolfowitz, RobbinsMonro
from simjax.solvers.approximation._descent import SA, SPSA
from simjax.solvers.approximation._randomized import RSG, RSGF
from simjax.solvers.approximation._recursion import Recursion
from simjax.solvers.approximation._robust import MirrorDescent, RobustSA
from simjax.solvers.approximation._scaled_shifted import SSKW
from simjax.solvers.approximation._secant_tangents import StarSA
from simjax.solvers.approximation._second_order import SPSA2
from simjax.solvers.constrained._sample_average import ConstrainedSAA
from simjax.solvers.constrained._scenario import Scenario
from simjax.solvers.discrete._level_set import PBnB
from simjax.solvers.discrete._partitions import BranchAndBound, NestedPartitions
from simjax.solvers.discrete._promising import AHA, COMPASS
from simjax.solvers.discrete._spline import RSPLINE
from simjax.solvers.model_based._annealing import MARS, MARSSA
from simjax.solvers.model_based._cross_entropy import CE
from simjax.solvers.model_based._literal import LiteralSMRAS
from simjax.solvers.model_based._ranks import RankSearch
from simjax.solvers.model_based._reference import MRAS, SMRAS
from simjax.solvers.random_search._annealing import Annealing
from simjax.solvers.random_search._balanced import ABEESE, ASRD, RBEESE
from simjax.solvers.random_search._blind import RandomSearch, ShrinkingBall
from simjax.solvers.random_search._comparisons import Duel, StochasticComparison, StochasticRuler
from simjax.solvers.random_search._hit_and_run import HideAndSeek, HitAndRun, Particles
from simjax.solvers.random_search._idealised import AdaptiveSearch
from simjax.solvers.response_surface._bayesian import Bayesian
from simjax.solvers.response_surface._generalized import GeneralizedRSM
from simjax.solvers.response_surface._local import RSM, STRONG
from simjax.solvers.response_surface._metamodel import Metamodel
from simjax.solvers.response_surface._trust_region import TrustRegion
from simjax.solvers.sample_average._adaptive import QuasiNewton
from simjax.solvers.sample_average._frozen import SAA
from simjax.solvers.sample_average._multistart import MultistartSAA
from simjax.solvers.sample_average._nested import NestedSAA
from simjax.solvers.sample_average._retrospective import Retrospective

__all__ = [
    "ABEESE",
    "ACSA",
    "AHA",
    "ASRD",
    "CE",
    "COMPASS",
    "MARS",
    "MARSSA",
    "MRAS",
    "RBEESE",
    "RSG",
    "RSGF",
    "RSM",
    "RSPLINE",
    "SA",
    "SAA",
    "SMRAS",
    "SPSA",
    "SPSA2",
    "SSKW",
    "STRONG",
    "AdaptiveSearch",
    "Annealing",
    "AskTell",
    "Bayesian",
    "BranchAndBound",
    "ConstrainedSAA",
    "Duel",
    "GeneralizedRSM",
    "HideAndSeek",
    "HitAndRun",
    "Kesten",
    "KieferWolfowitz",
    "LiteralSMRAS",
    "Metamodel",
    "MirrorDescent",
    "MultistartSAA",
    "NestedPartitions",
    "NestedSAA",
    "PBnB",
    "Particles",
    "QuasiNewton",
    "RandomSearch",
    "RankSearch",
    "Recursion",
    "Retrospective",
    "RobbinsMonro",
    "RobustSA",
    "Scenario",
    "ShrinkingBall",
    "Solver",
    "StarSA",
    "StochasticComparison",
    "StochasticRuler",
    "TrustRegion",
    "get",
    "names",
    "parts",
]

_BY_NAME: dict[str, Any] = {
    each.name: each
    for each in (
        *(SA, SPSA, SAA, CE, MRAS, SMRAS, RankSearch, Annealing, QuasiNewton, TrustRegion),
        *(Retrospective, MultistartSAA, NestedSAA, ConstrainedSAA, Scenario, Metamodel),
        *(RobbinsMonro, KieferWolfowitz, Kesten, SSKW, StarSA, RobustSA, ACSA, RSG, RSGF, SPSA2),
        MirrorDescent,
        *(COMPASS, AHA, RSPLINE, NestedPartitions, BranchAndBound),
        *(RBEESE, StochasticRuler, StochasticComparison),
        *(RandomSearch, HitAndRun, HideAndSeek, Particles, ShrinkingBall, Duel),
        *(ASRD, ABEESE, PBnB, AdaptiveSearch, MARS, MARSSA),
        *(RSM, STRONG, GeneralizedRSM, Bayesian),
    )
}


def names() -> list[str]:
    """The names that `get` and `sj.solve` know.

    >>> import simjax as sj
    >>> "smras" in sj.solvers.names()
    True
    """
    return list(_BY_NAME)


def get(name: str, **options: Any) -> Solver:
    """The solver of this name, with default options apart from those given.

    >>> import simjax as sj
    >>> sj.solvers.get("ce", population=200).population
    200
    """
    kind = _BY_NAME[one_of("solver", name, _BY_NAME)]
    for option in options:
        one_of(
            f"{name} option",
            option,
            (field.name for field in dataclasses.fields(kind) if field.repr),
        )
    return kind(**options)


def __dir__() -> list[str]:
    return __all__
