"""Estimate an epidemic's state from its reported cases.

The estimate y° follows the planner's own flows, except that new infections are not predicted: they
are the reported cases over the reporting fraction ρ. For SIRS that is

    dI°/dt = reported/ρ − σ I°          dR°/dt = γ I° − ω R°

There is no gain to tune. With a right model, the error decays as the compartments empty.
"""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from epgcontrol.epidemics.base import net_rates
from epgcontrol.games.base import GameContract, as_game
from epgcontrol.support.aliases import Array, Numbers, Params
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.populations import in_group_order, suffixed
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_array, as_vector
from epgcontrol.symbolic.expressions.building import column, split, stack
from epgcontrol.symbolic.systems.block import Block
from epgcontrol.symbolic.systems.model import Equations
from epgcontrol.symbolic.tracing.entry_points import interruptible

# No count resolves a smaller fraction, and a mechanism may take its logarithm.
FEWEST = 1e-12


class Observer(Block):
    """From reported cases and the shares to an estimate of the compartments.

    Pass it to `EPG`, and the mechanism sees nothing else. As a block of its own, it takes
    ``reported``, in new cases per person per day, and x[i]. Its outputs ``I_measured``,
    ``R_measured`` and so on fit the mechanism of `EPG.split`. With groups, each has its own
    ``reported_young``, per person of that group.

    Its states are ``I_estimated``, ``R_estimated`` and so on. In a loop, they start at the true
    ones if a start leaves them out. A wrong reporting fraction can take them out of range, so the
    outputs are held in it: the infected at 1e-12 or more, and the susceptible at half of their
    lowest endemic level or more.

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
        self.game, epidemic, people = as_game(game), game.epidemic, game.populations
        if not epidemic.infection_routes(self._flows_at(*epidemic.trial_points()[0])):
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
        self.groups = {each.group: each.labels for each in people if each.group}
        self.floors = self._floors()
        self.copied_starts = dict(enumerate(epidemic.states))
        states = [
            suffixed(f"{label.removesuffix(suffixed('', each.group))}_estimated", each.group)
            for each, own in zip(people, epidemic.groups, strict=True)
            for label in epidemic.states[own]
        ]
        outputs = [f"{label}_measured" for label in epidemic.states]
        super().__init__(
            name, [*people.signal_per_group("reported"), *people.signals("x")], outputs, states, {}
        )

    def _flows_at(self, y: Numbers, u: Numbers) -> dict[tuple[int, int], ca.SX]:
        return self.game.epidemic.flows_of(ca.SX(y), ca.SX(u), self.game.params)

    def _floors(self) -> Array:
        """The least that is shown of each compartment, with those left out last.

        With too many reports the susceptible run out, and a law's slope in them is then steep
        enough to make the loop oscillate. So they are held at half of the least at which they can
        rest.
        """
        game, epidemic, risk = self.game, self.game.epidemic, self.game.risk
        inputs = game.inputs_at(risk.shares_with(np.array([risk.low, risk.high])))
        rests = epidemic.endemic_points_or_nan(inputs, None)[1]
        rests = np.c_[rests, 1 - epidemic.totals(rests)]
        least = np.zeros(rests.shape[1])
        if (rests[-1, epidemic.infectious] > 0).all():
            flows = self._flows_at(*epidemic.trial_points()[0])
            sources = [source for source, _ in epidemic.infection_routes(flows)]
            least[sources] = np.nanmin(rests[:, sources], axis=0).clip(0, 1) / 2
        positive = [*epidemic.carriers, *epidemic.positive_states]
        least[positive] = np.maximum(least[positive], FEWEST)
        return least

    def floors_under(self, y: Array) -> Array:
        """The `floors`, lowered so that the compartments `y` would be shown as they are."""
        with_left_out = np.append(y, 1 - self.game.epidemic.totals(y))
        return np.minimum(self.floors, np.maximum(with_left_out, FEWEST))

    def measured_of(self, estimate: ca.SX, floors: ca.SX | Array | None = None) -> ca.SX:
        """The estimate as fractions that can occur. Any excess is taken from the well."""
        epidemic = self.game.epidemic
        least = column(self.floors if floors is None else floors)
        is_carrier = np.isin(range(self.nstates), epidemic.carriers)
        pieces = []
        for group, states in enumerate(epidemic.groups):
            fractions = ca.fmax(estimate[states], least[states])
            infected = fractions * column(is_carrier[states])
            well = fractions * column(~is_carrier[states])
            infected /= ca.fmax(ca.sum1(infected), 1)
            room = ca.fmax(1 - least[self.nstates + group] - ca.sum1(infected), FEWEST)
            pieces.append(infected + well / ca.fmax(ca.sum1(well) / room, 1))
        return stack(pieces)

    def equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        game, epidemic = self.game, self.game.epidemic
        reported, x = split(inputs, [len(game.populations), game.strategies])
        cases, u = ca.fmax(reported, 0) / ca.DM(self.reporting), game.input_of(x, game.params)
        measured, y = self.measured_of(state), ca.SX(state)
        y[epidemic.carriers] = ca.fmax(state[epidemic.carriers], 0)
        flows = self._flows_at(y, u)
        # A floor would send cases through a route whose source is still empty.
        predicted = self._flows_at(self.measured_of(state, np.minimum(self.floors, FEWEST)), u)
        typical = self._flows_at(*epidemic.trial_points()[0])
        for group, own in enumerate(epidemic.groups):
            # Several routes share the cases as the model would, or else as they typically do.
            weights = {
                route: ca.fmax(predicted[route], 0) + FEWEST**2 * (typical[route] + FEWEST)
                for route in epidemic.infection_routes(flows)
                if own.start <= route[1] < own.stop
            }
            total = sum(weights.values())
            flows |= {route: cases[group] * (weight / total) for route, weight in weights.items()}
        return Equations(net_rates(flows, self.nstates), measured)

    def checked_params(self, params: Params) -> Params:
        return {}

    def checked_state(self, state: Array, params: Params) -> Array:
        return state

    def state_scales(self, params: Params) -> Array:
        return np.where(np.isin(range(self.nstates), self.game.epidemic.carriers), 1e-9, 1e-2)


def as_reporting(game: GameContract, value: Numbers) -> Array | float:
    """The share of infections that are reported, with an entry for each group if there are any."""
    groups = game.populations.groups
    shares = as_array("reporting", in_group_order("reporting", value, groups) if groups else value)
    shares = as_vector(
        "reporting",
        shares if shares.ndim else [shares] * len(game.populations),
        len(game.populations),
    )
    if not 0 <= shares.min() <= shares.max() <= 10:  # The truth may count some cases twice.
        raise ValueError(f"reporting = {show(value)} is no share; pass one such as 0.25.")
    return shares if groups else shares.item()
