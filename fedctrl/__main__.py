"""``python -m fedctrl`` is the `fedctrl` command."""

from fedctrl.cli._main import main

if __name__ == "__main__":
    raise SystemExit(main())
