"""Design incentives that steer an epidemic: epidemic population games for python-control.

The names below are the public interface. Submodules, and members that the API reference does not
show, are internal.
"""

from epgcontrol.analysis.bounds.anytime import peak_bound, spend_bound
from epgcontrol.analysis.bounds.region import InvariantRegion, invariant_region
from epgcontrol.analysis.bounds.result import Bound
from epgcontrol.analysis.checks.lyapunov import check_lyapunov, lyapunov, lyapunov_rate
from epgcontrol.analysis.checks.passivity import check_passivity
from epgcontrol.analysis.checks.result import Check
from epgcontrol.analysis.local.equilibrium import equilibrium
from epgcontrol.analysis.local.linearization import linearize
from epgcontrol.analysis.local.margins import Margins, loop_transfer, margins
from epgcontrol.analysis.local.passivity_index import passivity_index
from epgcontrol.analysis.local.sensitivity import Sensitivity
from epgcontrol.analysis.local.stability import Stability, check_stability
from epgcontrol.analysis.portraits import plot_phase_plane
from epgcontrol.analysis.report import Report, analyze
from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.choice.iid import IIDNoise
from epgcontrol.choice.logit import Logit
from epgcontrol.choice.perturbation import Perturbation
from epgcontrol.choice.probit import Probit
from epgcontrol.design.targets.budget_curve import BudgetCurve, budget_curve
from epgcontrol.design.targets.optimal import optimal_design
from epgcontrol.design.targets.result import Design
from epgcontrol.design.targets.safe import budget_bound, safe_design
from epgcontrol.design.targets.worst_spend import worst_spend
from epgcontrol.design.transient.first_gains import first_gains
from epgcontrol.design.transient.guarantees import max_level, max_upsilon
from epgcontrol.design.transient.optimal_control import Transient, optimal_transient
from epgcontrol.design.transient.q_limits import q_limits_for
from epgcontrol.design.transient.revision import Revision, revise
from epgcontrol.design.transient.tuning.result import Tuning
from epgcontrol.design.transient.tuning.tradeoff import Tradeoff, tradeoff
from epgcontrol.design.transient.tuning.tune import tune
from epgcontrol.epidemics.custom import Epidemic
from epgcontrol.epidemics.seir import SEIR
from epgcontrol.epidemics.seirs import SEIRS
from epgcontrol.epidemics.sirs import SIRS
from epgcontrol.epidemics.sis import SIS
from epgcontrol.estimation.case_fitting.case_fit import CaseFit, fit_cases
from epgcontrol.estimation.fitting.system_fit import Fit, fit
from epgcontrol.estimation.polls.answers import count_answers
from epgcontrol.estimation.polls.design import PollPlan, plan_poll
from epgcontrol.estimation.polls.noise_scale import Estimate, estimate_mu
from epgcontrol.games.game import Game
from epgcontrol.games.groups import Groups
from epgcontrol.learning.bnn import BNN
from epgcontrol.learning.custom import LearningRule
from epgcontrol.learning.pbr import PBR
from epgcontrol.learning.replicator import Replicator
from epgcontrol.learning.smith import Smith
from epgcontrol.loop.closing import closed_loop
from epgcontrol.loop.epg import EPG
from epgcontrol.loop.export import CasadiModel, SympyModel, to_casadi, to_sympy
from epgcontrol.loop.observer import Observer
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.mechanisms.constant import ConstantReward
from epgcontrol.mechanisms.custom import CustomMechanism
from epgcontrol.mechanisms.gradient import GradientMechanism
from epgcontrol.mechanisms.passivity import DampedMechanism, PassivityMechanism
from epgcontrol.mechanisms.pi import PIMechanism
from epgcontrol.policies.predictive import PredictivePolicy
from epgcontrol.rollouts.results import Event, Rollout
from epgcontrol.rollouts.rollout import rollout
from epgcontrol.rollouts.schedule import simulate_revisions
from epgcontrol.simulation.breaches import Breach
from epgcontrol.simulation.continuous import simulate
from epgcontrol.simulation.response import Response
from epgcontrol.simulation.sampled import simulate_sampled
from epgcontrol.storages.result import Storage
from epgcontrol.storages.search import find_storage
from epgcontrol.studies.agents import simulate_agents
from epgcontrol.studies.comparison import Comparison, compare
from epgcontrol.studies.ensemble import Ensemble
from epgcontrol.studies.sweep import SweepInterrupted, sweep
from epgcontrol.studies.table import Sweep
from epgcontrol.studies.worst import Extreme, WorstCase, worst_case
from epgcontrol.support.errors import (
    EradicationError,
    NotApplicableError,
    SimulationError,
    SolverError,
    TracingWarning,
)

__version__ = "1.1.0"

__all__ = [
    "BNN",
    "EPG",
    "PBR",
    "SEIR",
    "SEIRS",
    "SIRS",
    "SIS",
    "Bound",
    "Breach",
    "BudgetCurve",
    "CasadiModel",
    "CaseFit",
    "Check",
    "ChoiceFunction",
    "Comparison",
    "ConstantReward",
    "CustomMechanism",
    "DampedMechanism",
    "Design",
    "Ensemble",
    "Epidemic",
    "EradicationError",
    "Estimate",
    "Event",
    "Extreme",
    "Fit",
    "Game",
    "GradientMechanism",
    "Groups",
    "IIDNoise",
    "InvariantRegion",
    "LearningRule",
    "Logit",
    "Margins",
    "Mechanism",
    "NotApplicableError",
    "Observer",
    "PIMechanism",
    "PassivityMechanism",
    "Perturbation",
    "PollPlan",
    "PredictivePolicy",
    "Probit",
    "Replicator",
    "Report",
    "Response",
    "Revision",
    "Rollout",
    "Sensitivity",
    "SimulationError",
    "Smith",
    "SolverError",
    "Stability",
    "Storage",
    "Sweep",
    "SweepInterrupted",
    "SympyModel",
    "TracingWarning",
    "Tradeoff",
    "Transient",
    "Tuning",
    "WorstCase",
    "analyze",
    "budget_bound",
    "budget_curve",
    "check_lyapunov",
    "check_passivity",
    "check_stability",
    "closed_loop",
    "compare",
    "count_answers",
    "equilibrium",
    "estimate_mu",
    "find_storage",
    "first_gains",
    "fit",
    "fit_cases",
    "invariant_region",
    "linearize",
    "loop_transfer",
    "lyapunov",
    "lyapunov_rate",
    "margins",
    "max_level",
    "max_upsilon",
    "optimal_design",
    "optimal_transient",
    "passivity_index",
    "peak_bound",
    "plan_poll",
    "plot_phase_plane",
    "q_limits_for",
    "revise",
    "rollout",
    "safe_design",
    "simulate",
    "simulate_agents",
    "simulate_revisions",
    "simulate_sampled",
    "spend_bound",
    "sweep",
    "to_casadi",
    "to_sympy",
    "tradeoff",
    "tune",
    "worst_case",
    "worst_spend",
]
