import pytest

import fedctrl as fc
from fedctrl.cli._main import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """(status, stdout, stderr) of a command, in a folder with the demo logs."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fedctrl.cli._console._PATIENCE", 3600)  # a busy machine must not add lines of progress
    monkeypatch.setattr("fedctrl.base.parallel._SECONDS_PER_LINE", 3600)
    fc.write_demo_logs("logs")

    def command(line, *words):
        try:
            status = main([*line.split(), *map(str, words)])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing is most of a report's cost, and most tests do not look."""
    monkeypatch.setattr("fedctrl.cli._report.rendered", lambda draw: b"")


@pytest.fixture
def no_experiment(monkeypatch, no_pictures):
    """Nor do most read of the next experiment, which is most of the rest."""
    monkeypatch.setattr("fedctrl.cli._report._experiment", lambda predictor: "The test did not ask for one.")


@pytest.fixture
def bare_report(monkeypatch, no_experiment):
    """Nor of the held-out errors, which take up to ten more fits. The errors on the record itself stand in for them."""

    def explain(target, peers, **options):
        return fc.explain(target, peers, held_out=target, **options)

    monkeypatch.setattr("fedctrl.fleets._fits.explain", explain)
