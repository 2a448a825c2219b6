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

from fedctrl.exporting._portable.memory import (
    BROKEN,
    CHECKING,
    DONE,
    ENFORCING,
    FAILED,
    FREE,
    HELD,
    INEXACT,
    INFEASIBLE,
    ITERATION_LIMIT,
    LARGEST,
    NONE,
    OPTIMAL,
    RELAXED,
    RELEASING,
    SETTLING,
    UNLIMITED,
    PortableQP,
    SolverState,
    Vector,
)


def dot(law: PortableQP, a: Vector, b: Vector) -> float:
    """The inner product of two vectors."""
    product = 0.0
    for e in range(law.n_x):
        product += a[e] * b[e]
    return product


def add_multiple(law: PortableQP, target: Vector, factor: float, source: Vector) -> None:
    """Add a multiple of one vector to another."""
    if factor != 0.0:
        for e in range(law.n_x):
            target[e] += factor * source[e]


def row_times(s: SolverState, law: PortableQP, which: int, vector: Vector) -> float:
    """The product of a row of A and a vector."""
    product = 0.0
    for e in range(law.row_first[s.which_law, which], law.row_end[s.which_law, which]):
        product += law.row_entries[s.which_law, law.row_offset[s.which_law, which] + e] * vector[e]
    return product


def add_row(s: SolverState, law: PortableQP, target: Vector, factor: float, which: int) -> None:
    """Add a multiple of a row of A to a vector."""
    for e in range(law.row_first[s.which_law, which], law.row_end[s.which_law, which]):
        target[e] += factor * law.row_entries[s.which_law, law.row_offset[s.which_law, which] + e]


def free_all_rows(s: SolverState, law: PortableQP) -> None:
    """Start cold: at the unconstrained optimum, with every row free."""
    for row in range(law.n_rows):
        s.role[row] = FREE
    for j in range(law.n_x):
        s.x[j] = s.optimum[j]
    if s.basis_age > 0 or s.basis_law != s.which_law:
        for j in range(law.n_x):
            for i in range(law.n_x):
                s.basis[j, i] = law.first_basis[s.which_law, j, i]
    s.basis_law = s.which_law
    s.basis_age = 0
    s.n_held = 0
    s.n_broken = 0
    s.n_misplaced = 0
    s.warm = False

    if law.has_linear_cost:
        s.settlings = 0
        s.phase = SETTLING
    else:
        s.settlings = 1
        s.correction = 0.0
        s.phase = CHECKING


def settle(s: SolverState, law: PortableQP) -> None:
    """One Newton step to the optimum for the present roles. Repeated, it removes rounding errors."""
    for i in range(law.n_x):
        s.x_before[i] = s.x[i]

    # Put the held rows on their bounds.
    for j in range(s.n_held):
        held_row = s.held_rows[j]
        value = row_times(s, law, held_row, s.x)
        shortfall = s.bound[held_row] - value
        add_multiple(law, s.x, shortfall, s.basis[j])

    # The gradient of the Lagrangian, which is zero at the optimum.
    for i in range(law.n_x):
        if law.has_linear_cost:
            s.force[i] = s.linear_cost[i]
        else:
            s.force[i] = 0.0
    for j in range(law.n_x):
        value = 0.0
        for i in range(j + 1):
            value += law.cost_root[s.which_law, j, i] * (s.x[i] - s.optimum[i])
        add_multiple(law, s.force, value, law.cost_root[s.which_law, j])
    for row in range(law.n_rows):
        if s.role[row] == BROKEN:
            value = row_times(s, law, row, s.x)
            pull = law.stiffness[s.which_law, row] * (value - s.bound[row])
            pull += s.side[row] * law.penalty[s.which_law, row]
            add_row(s, law, s.force, pull, row)
        elif s.role[row] == HELD:
            pull = s.side[row] * s.multiplier[row]
            add_row(s, law, s.force, pull, row)

    # The multipliers take up one part of it, and a move along the free directions the rest.
    for j in range(law.n_x):
        value = dot(law, s.basis[j], s.force)
        if j < s.n_held:
            held_row = s.held_rows[j]
            s.multiplier[held_row] -= s.side[held_row] * value
        else:
            add_multiple(law, s.x, -value, s.basis[j])

    s.correction = 0.0
    for i in range(law.n_x):
        s.correction += abs(s.x[i] - s.x_before[i])
    for row in range(law.n_rows):
        if s.role[row] == BROKEN:
            value = row_times(s, law, row, s.x)
            s.violation[row] = s.side[row] * (value - s.bound[row])


def find_misplaced_rows(s: SolverState, law: PortableQP) -> None:
    """Count the rows whose role no longer fits, and choose one of them to be freed."""
    s.n_misplaced = 0
    for row in range(law.n_rows):
        if s.role[row] == HELD:
            misplaced = s.multiplier[row] < 0.0 or s.multiplier[row] > law.penalty[s.which_law, row]
        else:
            misplaced = s.role[row] == BROKEN and s.violation[row] < 0.0
        if misplaced:
            s.n_misplaced += 1
            s.changing = row
            s.new_role = FREE


def find_worst_row(s: SolverState, law: PortableQP) -> None:
    """Choose the free row that is violated most as the one to enforce."""
    s.x_size = 1.0
    for i in range(law.n_x):
        s.x_size = max(s.x_size, abs(s.x[i]))
    s.entering = NONE
    worst = law.tolerance * s.x_size
    for row in range(law.n_rows):
        if row == law.n_input_rows[s.which_law] and s.entering != NONE:
            break  # the limits of the inputs come first: they are quick to check
        if s.role[row] == FREE:
            value = row_times(s, law, row, s.x)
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


def express_row(s: SolverState, law: PortableQP, which: int) -> None:
    """Find how far each direction of the basis moves a row, and the free direction that moves it most."""
    for j in range(law.n_x):
        s.effect[j] = row_times(s, law, which, s.basis[j])
        s.direction[j] = 0.0
    s.compliance = 0.0
    for j in range(s.n_held, law.n_x):
        s.compliance += s.effect[j] * s.effect[j]
    if s.compliance > law.least_compliance[s.which_law, which]:
        for j in range(s.n_held, law.n_x):
            add_multiple(law, s.direction, s.effect[j], s.basis[j])
    else:
        s.compliance = 0.0  # the held rows leave this row no freedom
    s.expressed = which


def enforce(s: SolverState, law: PortableQP) -> None:
    """Raise the multiplier of the entering row until that row, or another, must change its role."""
    sense = s.side[s.entering]
    express_row(s, law, s.entering)

    # If no other row interferes, it reaches its bound. Or, if that takes more than its penalty, it stays broken.
    rise = UNLIMITED
    row_stiffness = law.stiffness[s.which_law, s.entering]
    spare = law.penalty[s.which_law, s.entering] - s.multiplier[s.entering]
    if s.compliance > 0.0 and s.violation[s.entering] <= s.compliance * spare:
        rise = s.violation[s.entering] / s.compliance
        s.changing = s.entering
        s.new_role = HELD
    elif row_stiffness > 0.0:
        rise = (spare + row_stiffness * s.violation[s.entering]) / (1.0 + row_stiffness * s.compliance)
        s.changing = s.entering
        s.new_role = BROKEN

    # A held row interferes when its multiplier falls to zero, or reaches its penalty.
    for j in range(s.n_held):
        held_row = s.held_rows[j]
        s.slope[held_row] = -sense * s.side[held_row] * s.effect[j]
        reached = s.multiplier[held_row] + rise * s.slope[held_row]
        ceiling = law.penalty[s.which_law, held_row]
        if s.slope[held_row] < -law.tolerance and reached < 0.0:
            rise = max(0.0, -s.multiplier[held_row] / s.slope[held_row])
            s.changing = held_row
            s.new_role = FREE
        elif s.slope[held_row] > law.tolerance and ceiling < LARGEST and reached > ceiling:
            rise = max(0.0, (ceiling - s.multiplier[held_row]) / s.slope[held_row])
            s.changing = held_row
            s.new_role = BROKEN

    # A broken row interferes when it comes back to its bound.
    for row in range(law.n_rows):
        if s.role[row] == BROKEN:
            value = row_times(s, law, row, s.direction)
            s.slope[row] = -sense * s.side[row] * value
            if s.slope[row] < 0.0 and s.violation[row] + rise * s.slope[row] < -law.tolerance:
                rise = max(0.0, -s.violation[row] / s.slope[row])
                s.changing = row
                s.new_role = HELD

    if s.changing != NONE:
        add_multiple(law, s.x, -sense * rise, s.direction)
        s.multiplier[s.entering] += rise
        s.violation[s.entering] -= rise * s.compliance
        for row in range(law.n_rows):
            if s.role[row] == HELD:
                s.multiplier[row] += rise * s.slope[row]
            elif s.role[row] == BROKEN:
                s.violation[row] += rise * s.slope[row]


def isolate_row(s: SolverState, law: PortableQP) -> None:
    """Reflect the free directions (Householder), so that only the first of them moves the row last expressed."""
    pivot = s.n_held
    reach = sqrt(s.compliance)
    if s.effect[pivot] < 0.0:
        reach = -reach
    for i in range(law.n_x):
        s.force[i] = s.direction[i] + reach * s.basis[pivot, i]
        s.basis[pivot, i] = s.direction[i] / reach
    mirror = reach * (reach + s.effect[pivot])
    for j in range(pivot + 1, law.n_x):
        share = -s.effect[j] / mirror
        add_multiple(law, s.basis[j], share, s.force)


def hold_row(s: SolverState, law: PortableQP) -> None:
    """Give the first free direction to the isolated row, and keep the other held rows' directions from moving it."""
    pivot = s.n_held
    for i in range(law.n_x):
        s.basis[pivot, i] = s.direction[i] / s.compliance
    for j in range(pivot):
        share = -s.effect[j]
        add_multiple(law, s.basis[j], share, s.basis[pivot])
    s.held_rows[pivot] = s.changing
    s.n_held += 1


def release_row(s: SolverState, law: PortableQP) -> None:
    """Make the direction of a held row the first free one."""
    s.n_held -= 1
    pivot = s.n_held
    for j in range(pivot):
        if s.held_rows[j] == s.changing:
            s.held_rows[j] = s.held_rows[pivot]
            for i in range(law.n_x):
                value = s.basis[j, i]
                s.basis[j, i] = s.basis[pivot, i]
                s.basis[pivot, i] = value


def orthogonalize(s: SolverState, law: PortableQP) -> None:
    """Under H, give the first free direction unit length, and make the held rows' directions orthogonal to it."""
    pivot = s.n_held

    # force = H direction, and curvature = direction' H direction.
    curvature = 0.0
    for i in range(law.n_x):
        s.force[i] = 0.0
    for j in range(law.n_x):
        value = 0.0
        for i in range(j + 1):
            value += law.cost_root[s.which_law, j, i] * s.basis[pivot, i]
        curvature += value * value
        add_multiple(law, s.force, value, law.cost_root[s.which_law, j])
    for row in range(law.n_rows):
        if s.role[row] == BROKEN:
            value = row_times(s, law, row, s.basis[pivot])
            pull = law.stiffness[s.which_law, row] * value
            curvature += pull * value
            add_row(s, law, s.force, pull, row)

    for j in range(pivot):
        value = dot(law, s.basis[j], s.force)
        share = -value / curvature
        add_multiple(law, s.basis[j], share, s.basis[pivot])
    share = 1.0 / sqrt(curvature)
    for i in range(law.n_x):
        s.basis[pivot, i] *= share


def change_role(s: SolverState, law: PortableQP) -> None:
    """Give the changing row its new role, and bring the basis up to date."""
    old_role = s.role[s.changing]
    movable = True
    if old_role == HELD:
        release_row(s, law)
        s.violation[s.changing] = 0.0
    else:
        if s.expressed != s.changing:
            express_row(s, law, s.changing)
        movable = s.compliance > 0.0
        if movable:
            isolate_row(s, law)
        elif s.new_role == HELD:
            s.new_role = FREE  # only rounding can have moved it

    if old_role == BROKEN:
        s.n_broken -= 1
        s.multiplier[s.changing] = law.penalty[s.which_law, s.changing]
    if s.new_role == BROKEN:
        s.n_broken += 1
    s.role[s.changing] = s.new_role

    if s.new_role == HELD:
        hold_row(s, law)
    elif movable:
        orthogonalize(s, law)
    s.basis_age += 1
    s.settlings = 0


def judge_solution(s: SolverState, law: PortableQP) -> None:
    """With no free row violated, x is optimal if every other row's role fits, and rounding cannot have moved it far."""
    # The pulls of the rows may be huge and cancel. What rounding leaves of them is a false force on each variable.
    for i in range(law.n_x):
        s.force[i] = 0.0
    for row in range(law.n_rows):
        if s.role[row] != FREE:
            pull = s.multiplier[row]
            if s.role[row] == BROKEN:
                pull = law.penalty[s.which_law, row] + law.stiffness[s.which_law, row] * s.violation[row]
            for e in range(law.row_first[s.which_law, row], law.row_end[s.which_law, row]):
                entry = law.row_entries[s.which_law, law.row_offset[s.which_law, row] + e]
                s.force[e] += law.epsilon * abs(pull * entry)

    # It moves x along the free directions. These errors are independent, so their squares add up.
    squared_error = s.correction * s.correction
    if s.n_held + s.n_broken > 0:
        for j in range(s.n_held, law.n_x):
            squared_push = 0.0
            squared_length = 0.0
            for i in range(law.n_x):
                value = s.basis[j, i] * s.basis[j, i]
                squared_push += value * s.force[i] * s.force[i]
                squared_length += value
            squared_error += squared_push * squared_length

    # A held row that the inputs hardly reach magnifies the rounding of its bound.
    for j in range(s.n_held):
        for i in range(law.n_applied):
            value = law.row_rounding[s.which_law, s.held_rows[j]] * s.basis[j, i]
            squared_error += value * value

    if not s.correction < s.x_size:
        s.outcome = FAILED
    elif s.n_misplaced > 0 or not sqrt(squared_error) < law.allowed_rounding * s.x_size:
        s.outcome = INEXACT


def solve(s: SolverState, law: PortableQP) -> None:
    """Solve the QP, starting from the roles of the last solution."""
    # The held and broken rows follow their bounds. A basis that has been updated often has gathered rounding errors.
    s.warm = s.basis_law == s.which_law and s.basis_age < law.oldest_basis
    s.warm = s.warm and s.outcome <= RELAXED and s.n_held + s.n_broken > 0
    for row in range(law.n_rows):
        if s.side[row] > 0.0:
            s.bound[row] = s.upper[row]
        else:
            s.bound[row] = s.lower[row]
        if s.role[row] != FREE and not abs(s.bound[row]) < LARGEST:
            s.warm = False
    restart = not s.warm

    s.phase = SETTLING
    s.outcome = OPTIMAL
    s.settlings = 0
    rounds = 0
    while s.phase != DONE:
        s.iterations += 1
        s.changing = NONE
        s.expressed = NONE
        if restart:
            free_all_rows(s, law)
            restart = False
            rounds = 0

        if s.phase == SETTLING:
            settle(s, law)
            s.settlings += 1
            s.phase = RELEASING

        if s.phase == RELEASING:
            find_misplaced_rows(s, law)
            if rounds >= law.most_rounds:
                s.changing = NONE  # rounding has misplaced it, and freeing it would lead in a circle
            if s.changing != NONE:
                restart = s.warm and s.n_misplaced > law.most_misplaced
            elif s.settlings == 0:
                s.phase = SETTLING
            else:
                s.phase = CHECKING

        if s.phase == CHECKING:
            find_worst_row(s, law)
            if s.entering != NONE:
                s.phase = ENFORCING
            elif s.settlings == 0:
                rounds += 1
                s.phase = SETTLING
            elif s.correction > law.accuracy * s.x_size and s.settlings < law.most_settlings:
                s.phase = SETTLING
            else:
                judge_solution(s, law)
                s.phase = DONE

        if s.phase == ENFORCING:
            enforce(s, law)
            if s.changing == s.entering:
                s.phase = CHECKING
            elif s.changing == NONE and s.settlings == 0 and rounds < law.most_rounds:
                # Nothing can remove the violation. But it may be a rounding error.
                rounds += 1
                s.phase = SETTLING
            elif s.changing == NONE and s.violation[s.entering] < law.negligible * s.x_size:
                s.lower[s.entering] -= law.negligible * s.x_size
                s.upper[s.entering] += law.negligible * s.x_size
                s.phase = CHECKING
            elif s.changing == NONE:
                s.outcome = INFEASIBLE
                s.phase = DONE

        if s.changing != NONE and not restart:
            change_role(s, law)

        if s.outcome != OPTIMAL and s.warm:
            # The failure may be the warm start's fault.
            s.outcome = OPTIMAL
            s.phase = SETTLING
            restart = True
        if s.phase != DONE and s.iterations >= s.max_iterations:
            s.outcome = ITERATION_LIMIT
            s.phase = DONE

    for row in range(law.n_rows):
        if s.outcome == OPTIMAL and s.role[row] == BROKEN and s.violation[row] > law.tolerated:
            s.outcome = RELAXED
