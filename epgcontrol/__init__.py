"""Design incentives that steer an epidemic: epidemic population games for python-control.

The names below are the public interface. Submodules, and members that begin with an underscore,
are internal.
"""

from epgcontrol.analysis.equilibrium import equilibrium
from epgcontrol.analysis.linearization import linearize
from epgcontrol.analysis.lyapunov import check_lyapunov, lyapunov, lyapunov_rate
from epgcontrol.analysis.margins import Margins, loop_transfer, margins
from epgcontrol.analysis.passivity import check_passivity
from epgcontrol.analysis.search import Check
from epgcontrol.analysis.stability import Stability, check_stability
from epgcontrol.blocks import EPG
from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.choice.logit import Logit
from epgcontrol.design.optimal import Design, optimal_design
from epgcontrol.epidemics.base import Epidemic
from epgcontrol.epidemics.seir import SEIR
from epgcontrol.epidemics.sirs import SIRS
from epgcontrol.epidemics.sis import SIS
from epgcontrol.errors import (
    EradicationError,
    NotApplicableError,
    SimulationError,
    SolverError,
    TracingWarning,
)
from epgcontrol.game import Game
from epgcontrol.learning.base import LearningRule
from epgcontrol.learning.bnn import BNN
from epgcontrol.learning.pbr import PBR
from epgcontrol.learning.replicator import Replicator
from epgcontrol.learning.smith import Smith
from epgcontrol.loop import closed_loop
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.mechanisms.constant import ConstantReward
from epgcontrol.mechanisms.custom import CustomMechanism
from epgcontrol.mechanisms.passivity import DampedMechanism, PassivityMechanism
from epgcontrol.mechanisms.pi import PIMechanism
from epgcontrol.response import Response
from epgcontrol.simulation import simulate

__version__ = "1.0.0"

__all__ = [
    "BNN",
    "EPG",
    "PBR",
    "SEIR",
    "SIRS",
    "SIS",
    "Check",
    "ChoiceFunction",
    "ConstantReward",
    "CustomMechanism",
    "DampedMechanism",
    "Design",
    "Epidemic",
    "EradicationError",
    "Game",
    "LearningRule",
    "Logit",
    "Margins",
    "Mechanism",
    "NotApplicableError",
    "PIMechanism",
    "PassivityMechanism",
    "Replicator",
    "Response",
    "SimulationError",
    "Smith",
    "SolverError",
    "Stability",
    "TracingWarning",
    "check_lyapunov",
    "check_passivity",
    "check_stability",
    "closed_loop",
    "equilibrium",
    "linearize",
    "loop_transfer",
    "lyapunov",
    "lyapunov_rate",
    "margins",
    "optimal_design",
    "simulate",
]
