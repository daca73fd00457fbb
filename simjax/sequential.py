"""Decisions that are made in turn: Markov decision processes, bandits and multistage programs."""

from simjax._src.sequential.bandits import Regret, arm_scores, play
from simjax._src.sequential.cuts import Cuts, solve_by_cuts
from simjax._src.sequential.exact import (
    BackwardInduction,
    PolicyIteration,
    ValueIteration,
    exact_value,
)
from simjax._src.sequential.fitted import FittedQ
from simjax._src.sequential.gittins import gittins_index
from simjax._src.sequential.method import Solution
from simjax._src.sequential.models import as_model, evaluate
from simjax._src.sequential.on_policy import RSMART, SARSA, ActorCritic
from simjax._src.sequential.policy_search import ASA, EvolutionaryPolicyIteration, Rollout
from simjax._src.sequential.processes import Simulator, Tabular
from simjax._src.sequential.pursuit import PursuitAutomata
from simjax._src.sequential.q_learning import ApproximatePolicyIteration, QLearning
from simjax._src.sequential.solve import solve
from simjax._src.sequential.trees import Plan, Stage, sampled_tree, scenario_tree, solve_tree

__all__ = [
    "ASA",
    "RSMART",
    "SARSA",
    "ActorCritic",
    "ApproximatePolicyIteration",
    "BackwardInduction",
    "Cuts",
    "EvolutionaryPolicyIteration",
    "FittedQ",
    "Plan",
    "PolicyIteration",
    "PursuitAutomata",
    "QLearning",
    "Regret",
    "Rollout",
    "Simulator",
    "Solution",
    "Stage",
    "Tabular",
    "ValueIteration",
    "arm_scores",
    "as_model",
    "evaluate",
    "exact_value",
    "gittins_index",
    "play",
    "sampled_tree",
    "scenario_tree",
    "solve",
    "solve_by_cuts",
    "solve_tree",
]
