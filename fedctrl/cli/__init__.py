"""The `fedctrl` command: one file to a subcommand. Nothing imports this room."""
