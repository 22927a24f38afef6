"""Estimate an epidemic's state from its reported cases.

The estimate y° follows the planner's own flows, except that new infections are not predicted: they
are the reported cases over the reporting fraction ρ. For SIRS that is

    dI°/dt = reported/ρ − σ I°          dR°/dt = γ I° − ω R°

There is no gain to tune. With a right model, the error decays as the compartments empty.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from epgcontrol.epidemics.base import Flows, net_rates
from epgcontrol.games.base import GameContract, as_game
from epgcontrol.support.aliases import Array, MaybeLabelled, Params
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.populations import in_group_order, suffixed
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_array, as_vector
from epgcontrol.symbolic.expressions.building import column, split, stack
from epgcontrol.symbolic.systems.block import Block
from epgcontrol.symbolic.systems.model import Equations
from epgcontrol.symbolic.tracing.entry_points import interruptible

# The least output for a compartment that must stay positive, since a mechanism may take its
# logarithm. No count of cases resolves a smaller fraction.
SMALLEST_FRACTION = 1e-12
# The true reporting fraction may pass 1, since some cases can be counted twice.
_HIGHEST_TRUE_REPORTING = 10
# The sizes below which an estimate needs no relative accuracy. That of the *carriers*, the
# compartments from which the disease can spread or return, is small since they can be nearly empty.
_CARRIER_SCALE = 1e-9
_COMPARTMENT_SCALE = 1e-2


class Observer(Block):
    """From reported cases and the shares to an estimate of the compartments.

    Pass it to `EPG`, and the mechanism sees nothing else. As a block of its own, it takes
    ``reported``, in new cases per person per day, and x[i]. Its outputs ``I_measured``,
    ``R_measured`` and so on fit the mechanism of `EPG.split`. With groups, each has its own
    ``reported_young``, per person of that group.

    Its states are ``I_estimated``, ``R_estimated`` and so on. In a loop, they start at the true
    ones if a start leaves them out. A wrong reporting fraction can take them out of range, so the
    outputs are held in it: the infected at 1e-12 or more, and the susceptible at half of their
    lowest endemic fraction or more.

    Parameters
    ----------
    game : Game or Groups
        The planner's model. Its epidemic must be given by flows.
    reporting : float or mapping, optional
        The share of new infections that the planner believes to be reported; with groups, one for
        all or one for each. It is also the default of the EPG's parameter ``reporting``. Overriding
        that changes the share that really is reported, and not the belief.
    name : str, optional
        The system's name.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> observer = epg.Observer(game, reporting=0.5)
    >>> run = epg.simulate(observer, [0, 5000], {"reported": 0.001}, [0, 0])
    >>> run.outputs[:, -1].round(6).tolist()
    [0.02, 0.4]
    """

    @interruptible
    def __init__(
        self,
        game: GameContract,
        reporting: float | Mapping[str, float] = 1,
        *,
        name: str = "observer",
    ) -> None:
        self.game = as_game(game)
        epidemic = game.epidemic
        people = game.populations
        if not epidemic.infection_routes(self._typical_flows()):
            raise NotApplicableError(
                "game has an epidemic without a flow of new infections, which reported cases would "
                "replace; give Epidemic its dynamics as flows, {(source, target): function}."
            )
        self.reporting = as_reporting(game, reporting)
        if not 0 < np.min(self.reporting) <= np.max(self.reporting) <= 1:
            raise ValueError(
                f"reporting = {show(reporting)} is no share of the infections; pass one above 0 "
                "and at most 1, such as 0.25."
            )
        self.user_code = epidemic.user_code + game.user_code
        self.groups = people.labels_by_group()
        self.floors = self._floors()
        self.copied_starts = dict(enumerate(epidemic.states))
        super().__init__(
            name,
            inputs=[*people.signal_per_group("reported"), *people.signals("x")],
            outputs=[f"{label}_measured" for label in epidemic.states],
            states=_estimate_labels(game),
            params={},
        )

    def _flows_at(self, y: Array | ca.SX, u: Array | ca.SX) -> Flows:
        return self.game.epidemic.flows_of(ca.SX(y), ca.SX(u), self.game.params)

    def _typical_flows(self) -> Flows:
        """Return the flows at an ordinary state, at which no compartment is empty."""
        y, u = self.game.epidemic.trial_points()[0]
        return self._flows_at(y, u)

    def _floors(self) -> Array:
        """Return the least value that each compartment may have in the outputs.

        There is an entry for each state, and then one for the compartment, such as S, that each
        group leaves out of its state.

        With too many reports the susceptible run out, and a law's gain from them is then high
        enough to make the loop oscillate. So their floor is half of their lowest endemic value.
        """
        epidemic = self.game.epidemic
        risk = self.game.risk
        extreme_inputs = self.game.inputs_at(risk.shares_with(np.array([risk.low, risk.high])))
        _, endemic = epidemic.endemic_points_or_nan(extreme_inputs, None)
        endemic = np.column_stack([endemic, 1 - epidemic.totals(endemic)])
        floors = np.zeros(endemic.shape[1])
        is_endemic_at_highest_risk = (endemic[-1, epidemic.infectious] > 0).all()
        if is_endemic_at_highest_risk:
            susceptible = [source for source, _ in epidemic.infection_routes(self._typical_flows())]
            floors[susceptible] = np.nanmin(endemic[:, susceptible], axis=0).clip(0, 1) / 2
        positive = [*epidemic.carriers, *epidemic.positive_states]
        floors[positive] = np.maximum(floors[positive], SMALLEST_FRACTION)
        return floors

    def floors_under(self, y: Array) -> Array:
        """Return the `floors`, lowered wherever they are above the compartments `y`."""
        with_left_out = np.append(y, 1 - self.game.epidemic.totals(y))
        return np.minimum(self.floors, np.maximum(with_left_out, SMALLEST_FRACTION))

    def measured_of(self, estimate: ca.SX, floors: ca.SX | Array | None = None) -> ca.SX:
        """Return the estimate as fractions that can occur.

        Each is raised to its floor. If a group's then sum to too much, the compartments that carry
        no disease are scaled down. `floors` stands in for the observer's own.
        """
        epidemic = self.game.epidemic
        least = column(self.floors if floors is None else floors)
        is_carrier = np.isin(range(self.nstates), epidemic.carriers)
        pieces = []
        for group, states in enumerate(epidemic.groups):
            fractions = ca.fmax(estimate[states], least[states])
            infected = fractions * column(is_carrier[states])
            well = fractions * column(~is_carrier[states])
            infected /= ca.fmax(ca.sum1(infected), 1)
            room = ca.fmax(1 - least[self.nstates + group] - ca.sum1(infected), SMALLEST_FRACTION)
            pieces.append(infected + well / ca.fmax(ca.sum1(well) / room, 1))
        return stack(pieces)

    def equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        game = self.game
        epidemic = game.epidemic
        reported, x = split(inputs, [len(game.populations), game.strategies])
        infections = ca.fmax(reported, 0) / ca.DM(self.reporting)
        u = game.input_of(x, game.params)
        measured = self.measured_of(state)
        y = ca.SX(state)
        y[epidemic.carriers] = ca.fmax(state[epidemic.carriers], 0)
        flows = self._flows_at(y, u)
        flows |= self._infections_by_route(infections, state, u, epidemic.infection_routes(flows))
        return Equations(net_rates(flows, self.nstates), measured)

    def _infections_by_route(
        self, infections: ca.SX, state: ca.SX, u: ca.SX, routes: Sequence[tuple[int, int]]
    ) -> Flows:
        """Share each group's new infections among its flows of infection, as the model would.

        Where the model predicts none at all, they are shared as at an ordinary state.
        """
        # The usual floors would send cases through a route whose source is still empty.
        low_floors = np.minimum(self.floors, SMALLEST_FRACTION)
        predicted = self._flows_at(self.measured_of(state, low_floors), u)
        typical = self._typical_flows()
        flows = {}
        for group, compartments in enumerate(self.game.epidemic.groups):
            weights = {}
            for route in routes:
                _, target = route
                if compartments.start <= target < compartments.stop:
                    tie_break = SMALLEST_FRACTION**2 * (typical[route] + SMALLEST_FRACTION)
                    weights[route] = ca.fmax(predicted[route], 0) + tie_break
            total = sum(weights.values())
            for route, weight in weights.items():
                flows[route] = infections[group] * (weight / total)
        return flows

    def checked_params(self, params: Params) -> Params:
        return {}

    def checked_state(self, state: Array, params: Params) -> Array:
        return state  # Any estimate will do, since the outputs are held in range.

    def state_scales(self, params: Params) -> Array:
        is_carrier = np.isin(range(self.nstates), self.game.epidemic.carriers)
        return np.where(is_carrier, _CARRIER_SCALE, _COMPARTMENT_SCALE)


def _estimate_labels(game: GameContract) -> list[str]:
    """Return I_estimated and so on; with groups, I_estimated_young and so on."""
    labels = []
    for population, compartments in zip(game.populations, game.epidemic.groups, strict=True):
        for label in game.epidemic.states[compartments]:
            compartment = label.removesuffix(suffixed("", population.group))
            labels.append(suffixed(f"{compartment}_estimated", population.group))
    return labels


def as_reporting(game: GameContract, value: MaybeLabelled) -> Array | float:
    """Return the share of infections that are reported: a number, or one for each group."""
    groups = game.populations.groups
    ordered = in_group_order("reporting", value, groups) if groups else value
    shares = as_array("reporting", ordered)
    if shares.ndim == 0:
        shares = np.full(len(game.populations), shares)
    shares = as_vector("reporting", shares, len(game.populations))
    if not 0 <= shares.min() <= shares.max() <= _HIGHEST_TRUE_REPORTING:
        raise ValueError(f"reporting = {show(value)} is no share; pass one such as 0.25.")
    return shares if groups else shares.item()
