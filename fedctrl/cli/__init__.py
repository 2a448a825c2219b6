"""The `fedctrl` command. No other folder imports this one.

A subcommand is a function that returns an `Outcome`. Its docstring is its help, and `takes` declares its options.
Most options are keyword arguments of the library, and are passed on in groups, under their own names.
"""
