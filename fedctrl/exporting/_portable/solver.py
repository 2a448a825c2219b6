"""The QP solver: a dual active-set method, in the manner of Goldfarb and Idnani.

    minimise    (x - optimum)' P (x - optimum) / 2 + linear_cost' x
    subject to  lower <= A x <= upper

A soft row may be broken by an amount v, at a cost of PENALTY v + STIFFNESS v^2 / 2. Each row has a role. A FREE row is
ignored, a HELD row is kept at its bound, and a BROKEN row is part of the cost. H, the Hessian, is P plus the
stiffness of the broken rows. The solver enforces one violated row after another until none is left.

It keeps a basis of n directions. The first n_held belong to the held rows: each moves its own row by 1 and no other
held row. The rest are free: they move no held row, have unit length under H, and are orthogonal under H to all others.

The penalties are up to a million times the rest of the cost, which single precision cannot add up. So the basis is
only trusted to find the roles. The answer itself is corrected from the problem's own residuals, in `settle`.
Whether that has worked is decided in `judge_solution`.
"""

from math import sqrt
from typing import Any, TypeAlias

import numpy as np

from fedctrl.exporting._portable import LARGEST, NONE, UNLIMITED, StepStatus
from fedctrl.exporting._portable.memory import SolverState
from fedctrl.exporting._qp import PortableQP

# The role of a row of the QP
FREE = 0
HELD = 1
BROKEN = 2

# What the solver does next
SETTLING = 0
RELEASING = 1
CHECKING = 2
ENFORCING = 3
DONE = 4

# When it stops
ALLOWED_ROUNDING = 2e-3  # a solution that may be further from the optimum is inexact
MOST_SETTLINGS = 3  # Newton steps for one set of roles
MOST_ROUNDS = 4  # of enforcing rows, settling, and freeing those that are then misplaced
MOST_MISPLACED = 8  # with more, a cold start is quicker than a warm one
OLDEST_BASIS = 300  # updates

Vector: TypeAlias = Any
"""It has an entry for each variable of the QP."""


def add_multiple(qp: PortableQP, target: Vector, factor: float, source: Vector) -> None:
    """Add a multiple of one vector to another."""
    if factor != 0.0:
        target += factor * source


def row_times(s: SolverState, qp: PortableQP, which: int, vector: Vector) -> float:
    """The product of a row of A and a vector."""
    product = 0.0
    for e in range(qp.row_first[which], qp.row_end[which]):
        product += qp.row_entries[s.which_law, qp.row_offset[which] + e] * vector[e]
    return product


def add_row(s: SolverState, qp: PortableQP, target: Vector, factor: float, which: int) -> None:
    """Add a multiple of a row of A to a vector."""
    for e in range(qp.row_first[which], qp.row_end[which]):
        target[e] += factor * qp.row_entries[s.which_law, qp.row_offset[which] + e]


def free_all_rows(s: SolverState, qp: PortableQP) -> None:
    """Start cold: at the unconstrained optimum, with every row free."""
    s.role[:] = FREE
    s.x[:] = s.optimum
    if not qp.starts_warm or s.basis_age > 0 or s.basis_law != s.which_law:
        s.basis[:] = qp.first_basis[s.which_law]
    s.basis_law = s.which_law
    s.basis_age = 0
    s.n_held = 0
    s.n_broken = 0
    s.n_misplaced = 0
    s.warm = False

    if qp.has_linear_cost:
        s.settlings = 0
        s.phase = SETTLING
    else:
        s.settlings = 1
        s.correction = 0.0
        s.phase = CHECKING


def settle(s: SolverState, qp: PortableQP) -> None:
    """One Newton step to the optimum for the present roles. Repeated, it removes rounding errors."""
    s.x_before[:] = s.x

    # Put the held rows on their bounds.
    for j in range(s.n_held):
        held_row = s.held_rows[j]
        value = row_times(s, qp, held_row, s.x)
        shortfall = s.bound[held_row] - value
        add_multiple(qp, s.x, shortfall, s.basis[j])

    # The gradient of the Lagrangian, which is zero at the optimum.
    s.force[:] = s.linear_cost if qp.has_linear_cost else 0.0
    for j in range(qp.n_x):
        value = qp.cost_root[s.which_law, j, : j + 1] @ (s.x - s.optimum)[: j + 1]
        add_multiple(qp, s.force, value, qp.cost_root[s.which_law, j])
    for row in range(qp.n_rows):
        if qp.has_soft_rows and s.role[row] == BROKEN:
            value = row_times(s, qp, row, s.x)
            pull = qp.stiffness[s.which_law, row] * (value - s.bound[row])
            pull += s.side[row] * qp.penalty[s.which_law, row]
            add_row(s, qp, s.force, pull, row)
        elif s.role[row] == HELD:
            pull = s.side[row] * s.multiplier[row]
            add_row(s, qp, s.force, pull, row)

    # The multipliers take up one part of it, and a move along the free directions the rest.
    for j in range(qp.n_x):
        value = s.basis[j] @ s.force
        if j < s.n_held:
            held_row = s.held_rows[j]
            s.multiplier[held_row] -= s.side[held_row] * value
        else:
            add_multiple(qp, s.x, -value, s.basis[j])

    s.correction = 0.0
    for i in range(qp.n_x):
        s.correction += abs(s.x[i] - s.x_before[i])
    for row in range(qp.n_rows):
        if qp.has_soft_rows and s.role[row] == BROKEN:
            value = row_times(s, qp, row, s.x)
            s.violation[row] = s.side[row] * (value - s.bound[row])


def find_misplaced_rows(s: SolverState, qp: PortableQP) -> None:
    """Count the rows whose role no longer fits, and choose one of them to be freed."""
    s.n_misplaced = 0
    for row in range(qp.n_rows):
        if s.role[row] == HELD:
            misplaced = s.multiplier[row] < 0.0 or s.multiplier[row] > qp.penalty[s.which_law, row]
        else:
            misplaced = qp.has_soft_rows and s.role[row] == BROKEN and s.violation[row] < 0.0
        if misplaced:
            s.n_misplaced += 1
            s.changing = row
            s.new_role = FREE


def find_worst_row(s: SolverState, qp: PortableQP) -> None:
    """Choose the free row that is violated most as the one to enforce."""
    s.x_size = 1.0
    for i in range(qp.n_x):
        s.x_size = max(s.x_size, abs(s.x[i]))
    s.entering = NONE
    worst = qp.tolerance * s.x_size
    for row in range(qp.n_rows):
        if row == qp.n_input_rows[s.which_law] and s.entering != NONE:
            break  # the limits of the inputs come first: they are quick to check
        if s.role[row] == FREE:
            value = row_times(s, qp, row, s.x)
            if value - s.upper[row] > worst:
                worst = value - s.upper[row]
                s.entering = row
                s.side[row] = 1.0
                s.bound[row] = s.upper[row]
            elif s.lower[row] - value > worst:
                worst = s.lower[row] - value
                s.entering = row
                s.side[row] = -1.0
                s.bound[row] = s.lower[row]
    if s.entering != NONE:
        s.multiplier[s.entering] = 0.0
        s.violation[s.entering] = worst


def express_row(s: SolverState, qp: PortableQP, which: int) -> None:
    """Find how far each direction of the basis moves a row, and the free direction that moves it most."""
    for j in range(qp.n_x):
        s.effect[j] = row_times(s, qp, which, s.basis[j])
        s.direction[j] = 0.0
    s.compliance = s.effect[s.n_held :] @ s.effect[s.n_held :]
    if s.compliance > qp.least_compliance[s.which_law, which]:
        for j in range(s.n_held, qp.n_x):
            add_multiple(qp, s.direction, s.effect[j], s.basis[j])
    else:
        s.compliance = 0.0  # the held rows leave this row no freedom
    s.expressed = which


def enforce(s: SolverState, qp: PortableQP) -> None:
    """Raise the multiplier of the entering row until that row, or another, must change its role."""
    sense = s.side[s.entering]
    express_row(s, qp, s.entering)

    # If no other row interferes, it reaches its bound. Or, if that takes more than its penalty, it stays broken.
    rise = UNLIMITED
    spare = qp.penalty[s.which_law, s.entering] - s.multiplier[s.entering]
    if s.compliance > 0.0 and s.violation[s.entering] <= s.compliance * spare:
        rise = s.violation[s.entering] / s.compliance
        s.changing = s.entering
        s.new_role = HELD
    elif qp.has_soft_rows and qp.stiffness[s.which_law, s.entering] > 0.0:
        row_stiffness = qp.stiffness[s.which_law, s.entering]
        rise = (spare + row_stiffness * s.violation[s.entering]) / (1.0 + row_stiffness * s.compliance)
        s.changing = s.entering
        s.new_role = BROKEN

    # A held row interferes when its multiplier falls to zero, or reaches its penalty.
    for j in range(s.n_held):
        held_row = s.held_rows[j]
        s.slope[held_row] = -sense * s.side[held_row] * s.effect[j]
        reached = s.multiplier[held_row] + rise * s.slope[held_row]
        if qp.has_soft_rows:
            ceiling = qp.penalty[s.which_law, held_row]
        if s.slope[held_row] < -qp.tolerance and reached < 0.0:
            rise = max(0.0, -s.multiplier[held_row] / s.slope[held_row])
            s.changing = held_row
            s.new_role = FREE
        elif qp.has_soft_rows and s.slope[held_row] > qp.tolerance and ceiling < LARGEST and reached > ceiling:
            rise = max(0.0, (ceiling - s.multiplier[held_row]) / s.slope[held_row])
            s.changing = held_row
            s.new_role = BROKEN

    # A broken row interferes when it comes back to its bound.
    for row in range(qp.n_rows):
        if qp.has_soft_rows and s.role[row] == BROKEN:
            value = row_times(s, qp, row, s.direction)
            s.slope[row] = -sense * s.side[row] * value
            if s.slope[row] < 0.0 and s.violation[row] + rise * s.slope[row] < -qp.tolerance:
                rise = max(0.0, -s.violation[row] / s.slope[row])
                s.changing = row
                s.new_role = HELD

    if s.changing != NONE:
        add_multiple(qp, s.x, -sense * rise, s.direction)
        s.multiplier[s.entering] += rise
        s.violation[s.entering] -= rise * s.compliance
        for row in range(qp.n_rows):
            if s.role[row] == HELD:
                s.multiplier[row] += rise * s.slope[row]
            elif qp.has_soft_rows and s.role[row] == BROKEN:
                s.violation[row] += rise * s.slope[row]


def isolate_row(s: SolverState, qp: PortableQP) -> None:
    """Reflect the free directions (Householder), so that only the first of them moves the row last expressed."""
    pivot = s.n_held
    reach = sqrt(s.compliance)
    if s.effect[pivot] < 0.0:
        reach = -reach
    s.force[:] = s.direction + reach * s.basis[pivot]
    s.basis[pivot] = s.direction / reach
    mirror = reach * (reach + s.effect[pivot])
    for j in range(pivot + 1, qp.n_x):
        share = -s.effect[j] / mirror
        add_multiple(qp, s.basis[j], share, s.force)


def hold_row(s: SolverState, qp: PortableQP) -> None:
    """Give the first free direction to the isolated row, and keep the other held rows' directions from moving it."""
    pivot = s.n_held
    s.basis[pivot] = s.direction / s.compliance
    for j in range(pivot):
        add_multiple(qp, s.basis[j], -s.effect[j], s.basis[pivot])
    s.held_rows[pivot] = s.changing
    s.n_held += 1


def release_row(s: SolverState, qp: PortableQP) -> None:
    """Make the direction of a held row the first free one."""
    s.n_held -= 1
    for j in range(s.n_held):
        if qp.n_x > 1 and s.held_rows[j] == s.changing:
            s.held_rows[j] = s.held_rows[s.n_held]
            for i in range(qp.n_x):
                value = s.basis[j, i]
                s.basis[j, i] = s.basis[s.n_held, i]
                s.basis[s.n_held, i] = value


def orthogonalize(s: SolverState, qp: PortableQP) -> None:
    """Under H, give the first free direction unit length, and make the held rows' directions orthogonal to it."""
    pivot = s.n_held

    # force = H direction, and curvature = direction' H direction.
    curvature = 0.0
    s.force[:] = 0.0
    for j in range(qp.n_x):
        value = qp.cost_root[s.which_law, j, : j + 1] @ s.basis[pivot, : j + 1]
        curvature += value * value
        add_multiple(qp, s.force, value, qp.cost_root[s.which_law, j])
    for row in range(qp.n_rows):
        if qp.has_soft_rows and s.role[row] == BROKEN:
            value = row_times(s, qp, row, s.basis[pivot])
            pull = qp.stiffness[s.which_law, row] * value
            curvature += pull * value
            add_row(s, qp, s.force, pull, row)

    for j in range(pivot):
        value = s.basis[j] @ s.force
        share = -value / curvature
        add_multiple(qp, s.basis[j], share, s.basis[pivot])
    share = 1.0 / sqrt(curvature)
    s.basis[pivot] *= share


def change_role(s: SolverState, qp: PortableQP) -> None:
    """Give the changing row its new role, and bring the basis up to date."""
    old_role = s.role[s.changing]
    movable = True
    if old_role == HELD:
        release_row(s, qp)
        s.violation[s.changing] = 0.0
    else:
        if s.expressed != s.changing:
            express_row(s, qp, s.changing)
        movable = s.compliance > 0.0
        if movable:
            isolate_row(s, qp)
        elif s.new_role == HELD:
            s.new_role = FREE  # only rounding can have moved it

    if qp.has_soft_rows and old_role == BROKEN:
        s.n_broken -= 1
        s.multiplier[s.changing] = qp.penalty[s.which_law, s.changing]
    if qp.has_soft_rows and s.new_role == BROKEN:
        s.n_broken += 1
    s.role[s.changing] = s.new_role

    if s.new_role == HELD:
        hold_row(s, qp)
    elif movable:
        orthogonalize(s, qp)
    s.basis_age += 1
    s.settlings = 0


def judge_solution(s: SolverState, qp: PortableQP) -> None:
    """With no free row violated, x is optimal if every other row's role fits, and rounding cannot have moved it far."""
    # The pulls of the rows may be huge and cancel. What rounding leaves of them is a false force on each variable.
    s.force[:] = 0.0
    for row in range(qp.n_rows):
        if s.role[row] != FREE:
            pull = s.multiplier[row]
            if qp.has_soft_rows and s.role[row] == BROKEN:
                pull = qp.penalty[s.which_law, row] + qp.stiffness[s.which_law, row] * s.violation[row]
            for e in range(qp.row_first[row], qp.row_end[row]):
                entry = qp.row_entries[s.which_law, qp.row_offset[row] + e]
                s.force[e] += qp.epsilon * abs(pull * entry)

    # It moves x along the free directions. These errors are independent, so their squares add up.
    squared_error = s.correction * s.correction
    if s.n_held + s.n_broken > 0:
        for j in range(s.n_held, qp.n_x):
            squared_push = (s.basis[j] * s.force) @ (s.basis[j] * s.force)
            squared_error += squared_push * (s.basis[j] @ s.basis[j])

    # A held row that the inputs hardly reach magnifies the rounding of its bound.
    for j in range(s.n_held):
        for i in range(qp.n_applied):
            value = qp.row_rounding[s.which_law, s.held_rows[j]] * s.basis[j, i]
            squared_error += value * value

    if not s.correction < s.x_size:
        s.outcome = StepStatus.FAILED
    elif s.n_misplaced > 0 or not sqrt(squared_error) < ALLOWED_ROUNDING * s.x_size:
        s.outcome = StepStatus.INEXACT


def solve(s: SolverState, qp: PortableQP) -> None:
    """Solve the QP. A warm start takes the roles of the last solution."""
    # The held and broken rows follow their bounds. A basis that has been updated often has gathered rounding errors.
    s.warm = qp.starts_warm and s.basis_law == s.which_law and s.basis_age < OLDEST_BASIS
    if qp.starts_warm:
        s.bound[:] = np.where(s.side > 0.0, s.upper, s.lower)
        s.warm = s.warm and s.outcome <= StepStatus.RELAXED and s.n_held + s.n_broken > 0
        s.warm = s.warm and all((s.role == FREE) | (abs(s.bound) < LARGEST))
    restart = not s.warm

    s.phase = SETTLING
    s.outcome = StepStatus.OPTIMAL
    s.settlings = 0
    rounds = 0
    while s.phase != DONE:
        s.iterations += 1
        s.changing = NONE
        s.expressed = NONE
        if restart:
            free_all_rows(s, qp)
            restart = False
            rounds = 0

        if s.phase == SETTLING:
            settle(s, qp)
            s.settlings += 1
            s.phase = RELEASING

        if s.phase == RELEASING:
            find_misplaced_rows(s, qp)
            if rounds >= MOST_ROUNDS:
                s.changing = NONE  # rounding has misplaced it, and freeing it would lead in a circle
            if s.changing != NONE:
                restart = qp.starts_warm and s.warm and s.n_misplaced > MOST_MISPLACED
            else:
                s.phase = SETTLING if s.settlings == 0 else CHECKING

        if s.phase == CHECKING:
            find_worst_row(s, qp)
            if s.entering != NONE:
                s.phase = ENFORCING
            elif s.settlings == 0:
                rounds += 1
                s.phase = SETTLING
            elif s.correction > qp.accuracy * s.x_size and s.settlings < MOST_SETTLINGS:
                s.phase = SETTLING
            else:
                judge_solution(s, qp)
                s.phase = DONE

        if s.phase == ENFORCING:
            enforce(s, qp)
            if s.changing == s.entering:
                s.phase = CHECKING
            elif s.changing == NONE and s.settlings == 0 and rounds < MOST_ROUNDS:
                # Nothing can remove the violation. But it may be a rounding error.
                rounds += 1
                s.phase = SETTLING
            elif s.changing == NONE and s.violation[s.entering] < qp.negligible * s.x_size:
                s.lower[s.entering] -= qp.negligible * s.x_size
                s.upper[s.entering] += qp.negligible * s.x_size
                s.phase = CHECKING
            elif s.changing == NONE:
                s.outcome = StepStatus.INFEASIBLE
                s.phase = DONE

        if s.changing != NONE and not restart:
            change_role(s, qp)

        if qp.starts_warm and s.warm and s.outcome != StepStatus.OPTIMAL:
            # The failure may be the warm start's fault.
            s.outcome = StepStatus.OPTIMAL
            s.phase = SETTLING
            restart = True
        if s.phase != DONE and s.iterations >= s.max_iterations:
            s.outcome = StepStatus.ITERATION_LIMIT
            s.phase = DONE

    if qp.has_soft_rows and s.outcome == StepStatus.OPTIMAL and s.n_broken > 0:
        is_relaxed = any((s.role == BROKEN) & (s.violation > qp.tolerated))
        s.outcome = StepStatus.RELAXED if is_relaxed else StepStatus.OPTIMAL


def find_optimum(s: SolverState, qp: PortableQP) -> None:
    """State the QP from what is known and from the limits, and solve it. The outcome says whether x is its optimum."""
    if not qp.starts_warm:  # a small QP has its own allowance of iterations
        s.iterations = 0
        s.max_iterations = qp.usual_max_iterations
    s.optimum[:] = qp.optimum_gain[s.which_law] @ s.known[: qp.n_known_to_optimum]
    for row in range(qp.n_rows):
        place = qp.row_limit[s.which_law, row]
        s.lower[row] = s.low[place] - qp.row_centre[s.which_law, row]
        s.upper[row] = s.high[place] - qp.row_centre[s.which_law, row]
        if qp.has_margins:
            # Sides that would cross meet in the middle.
            margin = min(s.caution[place] * qp.row_margin[s.which_law, row], 0.5 * (s.high[place] - s.low[place]))
            s.lower[row] += margin
            s.upper[row] -= margin
        s.lower[row] /= qp.row_size[s.which_law, row]
        s.upper[row] /= qp.row_size[s.which_law, row]

    # What the past has already decided uses up some of the room.
    for i in range(qp.n_moving_rows):
        decided = qp.moving_gain[s.which_law, i] @ s.known[: qp.n_known_to_rows]
        s.lower[qp.moving_row[i]] -= decided
        s.upper[qp.moving_row[i]] -= decided

    solve(s, qp)
    if s.outcome <= StepStatus.INEXACT and not all(abs(s.x) < LARGEST):
        s.outcome = StepStatus.FAILED
