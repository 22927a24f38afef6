"""Remove the redundant states from a linearization.

The shares of a group sum to 1, so the Jacobian has a direction in which no motion can occur. Its
eigenvalue says nothing about stability. The coordinates here leave such directions out.
"""

from typing import NamedTuple

import control as ct
import numpy as np
from scipy.linalg import block_diag, helmert

from epgcontrol.loop.parts import LoopParts, role_of
from epgcontrol.support.aliases import Array, System
from epgcontrol.support.labelled import indexed_labels
from epgcontrol.symbolic.systems.state_space import linear_system

# A dependence this small beside the terms that it is summed from is a rounding error,
_ROUNDING_TOLERANCE = 1e-10
# or, where derivatives are finite differences, an error of theirs.
_FINITE_DIFFERENCE_TOLERANCE = 1e-7


class ReducedCoordinates(NamedTuple):
    """Coordinates for a loop's deviations from a point, with fewer entries than it has states.

    The matrix `project` takes a deviation of the states to these coordinates, and `lift` back.
    """

    project: Array
    lift: Array
    labels: list[str]

    def transform(self, matrix: Array) -> Array:
        """Return a square matrix that acts on the loop's states, in these coordinates."""
        return self.project @ matrix @ self.lift


def simplex_coordinates(loop: LoopParts) -> ReducedCoordinates:
    """Return the states without the last of each range whose sum is fixed."""
    labels = loop.compiled.system.state_labels
    dropped = [states.stop - 1 for states in (*loop.simplexes, *loop.zero_sum_ranges)]
    # A dropped state deviates by minus the sum of the others in its range.
    lift = np.eye(len(labels))
    lift[dropped] = -loop.sum_matrix
    return ReducedCoordinates(
        project=np.delete(np.eye(len(labels)), dropped, axis=0),
        lift=np.delete(lift, dropped, axis=1),
        labels=[label for index, label in enumerate(labels) if index not in dropped],
    )


def smallest_coordinates(loop: LoopParts, jacobian: Array) -> ReducedCoordinates:
    """Return coordinates with the transmission rate B in place of all the shares, if that is exact.

    It is exact if the `jacobian` of the loop's rates gives the rates of those coordinates from the
    coordinates alone. Otherwise the result is the `simplex_coordinates`.
    """
    if loop.game.is_scalar and not loop.zero_sum_ranges:
        coordinates = _transmission_coordinates(loop)
        rates = coordinates.project @ jacobian
        term_sizes = np.abs(coordinates.project) @ np.abs(jacobian)
        if _is_determined_by(coordinates, loop, rates, term_sizes).all():
            return coordinates
    return simplex_coordinates(loop)


def reduced_loop(loop: LoopParts, full: ct.StateSpace) -> ct.StateSpace:
    """Return a loop's linearization in its `smallest_coordinates`, with the outputs they fix."""
    coordinates = smallest_coordinates(loop, full.A)
    is_kept = _is_determined_by(coordinates, loop, full.C, np.abs(full.C))
    A = coordinates.transform(full.A)
    B = coordinates.project @ full.B
    C = full.C[is_kept] @ coordinates.lift
    D = full.D[is_kept]
    return linear_system(
        (A, B, C, D),
        name=full.name,
        states=coordinates.labels,
        inputs=full.input_labels,
        outputs=[full.output_labels[index] for index in np.flatnonzero(is_kept)],
    )


def reduced_block(block: System, full: ct.StateSpace) -> ct.StateSpace:
    """Return a rule's or an EPG's linearization, with shares and payoffs along the simplex.

    The basis is orthonormal (Helmert's), so the supply rate ṗ'ẋ keeps its form. The sum of a
    group's shares, and a payoff common to its strategies, drop out.
    """
    is_rule = role_of(block) == "rule"
    populations = block.populations if is_rule else block.game.populations
    basis = block_diag(*(helmert(strategies).T for strategies in populations.counts))
    share_labels = indexed_labels("x_along", basis.shape[1])
    payoff_labels = indexed_labels("p_along", basis.shape[1])
    if is_rule:
        state_basis = basis
        labels = {"states": share_labels, "inputs": payoff_labels, "outputs": share_labels}
    else:
        state_basis = np.eye(full.nstates)
        labels = {"states": full.state_labels, "inputs": share_labels, "outputs": payoff_labels}

    # A group counts by its size in the supply rate.
    weights = np.sqrt(populations.weights)[:, None]
    lift_inputs = basis / weights
    project_outputs = (basis * weights).T
    # An EPG has further outputs after its payoffs.
    kept_outputs = slice(full.ninputs)
    A = state_basis.T @ full.A @ state_basis
    B = state_basis.T @ full.B @ lift_inputs
    C = project_outputs @ full.C[kept_outputs] @ state_basis
    D = project_outputs @ full.D[kept_outputs] @ lift_inputs
    return linear_system((A, B, C, D), name=full.name, **labels)


def _transmission_coordinates(loop: LoopParts) -> ReducedCoordinates:
    """Return the states with the one coordinate B = β'x in place of the shares x."""
    labels = loop.compiled.system.state_labels
    betas = loop.risk.of_strategies
    first_share = loop.x.start
    project = np.delete(np.eye(len(labels)), slice(first_share + 1, loop.x.stop), axis=0)
    lift = project.T.copy()
    # B takes the first share's place. A change of B is lifted to a move of people from the safest
    # strategy to the riskiest.
    project[first_share, loop.x] = betas
    lift[first_share, first_share] = 0
    lift[first_share + betas.argmin(), first_share] = -1 / loop.risk.span
    lift[first_share + betas.argmax(), first_share] = 1 / loop.risk.span
    return ReducedCoordinates(project, lift, [*labels[:first_share], "B", *labels[loop.x.stop :]])


def _is_determined_by(
    coordinates: ReducedCoordinates, loop: LoopParts, gradients: Array, term_sizes: Array
) -> Array:
    """Return for each row of `gradients` whether its function depends on the coordinates alone.

    It does if projecting and lifting a deviation along the simplex leaves the function unchanged.
    `term_sizes` has the size of the terms that each entry of `gradients` was summed from.
    """
    deviations = simplex_coordinates(loop).lift
    round_trips = coordinates.lift @ coordinates.project @ deviations
    tolerance = _FINITE_DIFFERENCE_TOLERANCE if loop.model.numeric else _ROUNDING_TOLERANCE
    slack = tolerance * term_sizes @ (np.abs(deviations) + np.abs(round_trips))
    return (np.abs(gradients @ (deviations - round_trips)) <= slack).all(axis=1)
