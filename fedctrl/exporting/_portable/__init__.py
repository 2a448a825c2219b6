"""The one description of the exported step, from which both the C and the Structured Text are translated.

It is ordinary Python, and runs as such. But it keeps to what can be translated:

- Procedures take the state `s` and the `law` or a `qp`, and perhaps numbers and vectors. There is no recursion.
- Statements are assignments, calls, `if`, `while`, `for ... in range(...)` and `break`. A function ends with
  `return name`, and its value is assigned in a statement of its own.
- An assignment may be to a whole array. It is made entry by entry, so it must not read what it has just overwritten.
  There are slices, `reshape`, `@` with a vector on the right, `np.clip`, `any` and `all`.
  A choice, by `np.where` or `... if ... else ...`, must be the whole value of an assignment, unless the law
  decides it.
- No local variable has the name of one of the state's.
- `and` and `or` may evaluate both sides, so the left side must not guard an index on the right.
- A branch on the law alone, such as `if law.has_prices` or `if law.n_d > 0`, is decided at export.
- The solver may be called on a further QP, as `solve(s.target, law.target)`. It is then exported once more.

Docstrings and comments go into the exported code, so they are ASCII and are written for its reader.
"""

from enum import IntEnum


class StepStatus(IntEnum):
    # The status of a step. Up to BAD_SETTING, there is a new plan.
    OPTIMAL = 0  # the plan keeps every limit
    RELAXED = 1  # the plan breaks a soft limit, since it cannot keep it
    INEXACT = 2  # the plan keeps the hard limits, but rounding may have moved it from the optimum
    BAD_SETTING = 3  # a limit or price was impossible, so the plan is for the last good one
    NO_MEASUREMENT = 4  # too many outputs are lost or out of service, so the last inputs are held
    INFEASIBLE = 5  # no plan keeps the hard limits, so it falls back
    ITERATION_LIMIT = 6  # the solver ran out of iterations, so it falls back
    FAILED = 7  # the solver lost its precision, so it falls back


STATUSES = [status.name.lower().replace("_", " ") for status in StepStatus]
"""Python's word for each."""

# Whether a signal takes part
IN_SERVICE = 0
SWITCHED_OFF = 1
LOST = 2
EITHER = 3  # of the first two

NONE = -1  # in the place of an index
LARGEST = 1e15  # a value past this is none: a reading is missing, and a limit is open
UNLIMITED = 1e20
