"""The `fedctrl` command. No other folder imports this one.

Each subcommand is one file, whose docstring is its help, with two functions:

    add_arguments(parser) ─► run(args) ─► Outcome

An option is declared once. Most are keyword arguments of the library, and are passed on under their own names.
"""
