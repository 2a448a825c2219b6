"""The one description of the exported step, from which both the C and the Structured Text are translated.

It is ordinary Python, and runs as such. But it keeps to what both languages have:

- Procedures take the state `s` and the `law`, and perhaps numbers and vectors. There is no recursion.
- Statements are assignments, calls, `if`, `while`, `for ... in range(...)` and `break`. A function ends with
  `return name`, and its value is assigned in a statement of its own.
- `and` and `or` may evaluate both sides, so the left side must not guard an index on the right.
- A branch on one of the law's options, such as `law.has_prices`, is decided at export.
- The solver may be called on a further QP, as `solve(s.target, law.target)`. It is then exported once more.

Docstrings and comments go into the exported code, so they are ASCII and are written for its reader.
"""
