"""Decisions that are made in turn: Markov decision processes, bandits and multistage programs."""

from simjax.sequential._bandits import Regret, arm_scores, play
from simjax.sequential._cuts import Cuts, solve_by_cuts
from simjax.sequential._exact import BackwardInduction, PolicyIteration, ValueIteration, exact_value
from simjax.sequential._fitted import FittedQ
from simjax.sequential._gittins import gittins_index
from simjax.sequential._method import Solution
from simjax.sequential._models import as_model, evaluate
from simjax.sequential._on_policy import RSMART, SARSA, ActorCritic
from simjax.sequential._policy_search import ASA, EvolutionaryPolicyIteration, Rollout
from simjax.sequential._processes import Simulator, Tabular
from simjax.sequential._pursuit import PursuitAutomata
from simjax.sequential._q_learning import ApproximatePolicyIteration, QLearning
from simjax.sequential._solve import solve
from simjax.sequential._trees import Plan, Stage, sampled_tree, scenario_tree, solve_tree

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
