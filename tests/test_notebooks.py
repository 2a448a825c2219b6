"""Whatever a user ends a notebook's cell with has a short HTML form, in which the user's names stay text."""

import re
import warnings
from html.parser import HTMLParser
from types import SimpleNamespace

import control
import numpy as np
import pytest
from support import ROOT

import fedctrl as fc

INPUT, OUTPUT, UNIT = (f"<img src=x onerror='{word}'> &lt; </table>" for word in ("valve", "level", "rig"))
OUR_TAGS = {"div", "strong", "p", "table", "thead", "tbody", "tr", "th", "td"}
WINDOW = 2, 6

PLANT_FILE = f"""
controller = "loop.fedctrl"
[connection]
kind = "simulated"
speed = inf
[set_points]
"{OUTPUT}" = 0.5
"""

# For each class, how to get one, and a name that its form must show.
SHOWN = {
    "System": (lambda site: site.plant, OUTPUT),
    "Dataset": (lambda site: site.log, UNIT),
    "Summary": (lambda site: site.log.summarize(*WINDOW), UNIT),
    "RangeSummary": (lambda site: fc.RangeSummary(site.log, *WINDOW), UNIT),
    "Check": (lambda site: fc.check(site.log, *WINDOW), UNIT),
    "Suggestion": (lambda site: fc.suggest(site.log), ""),
    "Predictor": (lambda site: Hold(data=site.log), OUTPUT),
    "HankelPredictor": (lambda site: site.predictor, UNIT),
    "FederatedPredictor": (lambda site: site.explanation.predictor, UNIT),
    "ScheduledPredictor": (lambda site: site.scheduled, OUTPUT),
    "ScheduleReport": (lambda site: site.scheduled.explain(held_out=site.peers[0]), ""),
    "Model": (lambda site: site.predictor.model, INPUT),
    "SteadyGains": (lambda site: fc.steady_gains(site.predictor), INPUT),
    "HankelMatrix": (lambda site: site.predictor.hankel, ""),
    "Validation": (lambda site: fc.validate(site.predictor, site.peers[0]), OUTPUT),
    "Explanation": (lambda site: site.explanation, UNIT),
    "Comparison": (lambda site: fc.compare({UNIT: "uniform"}, (site.log, site.peers, site.log), *WINDOW), UNIT),
    "FleetMap": (lambda site: fc.map_fleet({f"{UNIT} {i}": site.predictor for i in range(3)}), UNIT),
    "FleetVerdicts": (lambda site: fc.tune_fleet({UNIT: site.predictor}, fc.DeePCController, n_jobs=1), UNIT),
    "DeePCController": (lambda site: site.ctrl, INPUT),
    "OracleController": (lambda site: fc.OracleController(site.plant, *WINDOW), INPUT),
    "Plan": (lambda site: site.plan, INPUT),
    "MoveExplanation": (lambda site: site.plan.explain(), INPUT),
    "Run": (lambda site: fc.simulate(site.plant, site.ctrl, 1.0, 500), OUTPUT),
    "Review": (lambda site: fc.review(site.ctrl), ""),
    "Experiment": (lambda site: fc.next_experiment(site.predictor, max_deviation=1.0, max_samples=60), INPUT),
    "ControllerComparison": (lambda site: compared(site), UNIT),
    "Study": (lambda site: fc.paper_study(runs=1, n_jobs=1), ""),
    "Health": (lambda site: fc.monitor(site.ctrl, with_a_frozen_sensor(site.log)), OUTPUT),
    "Operation": (lambda site: operated(site), ""),
    "Export": (lambda site: fc.export(site.ctrl, site.folder / "code"), ""),
}
HANDED_TO_EXTENSIONS = {"Expression", "Fleet", "Problem", "UnitFits"}
PLAIN_VALUES = {"Finding", "Target"}  # parts of a result, which print as their fields


class Hold(fc.Predictor):
    def predict(self, u_ini, y_ini, u_future):
        return y_ini[-1] + np.cumsum(u_future, axis=0)


def compared(site):
    controllers = {UNIT: lambda *fleet: site.ctrl}
    return fc.compare_controllers(controllers, (site.plant, site.log, []), 1.0, runs=2, steps=5, n_jobs=1)


def with_a_frozen_sensor(log):
    y = np.where(np.arange(len(log))[:, None] < 200, log.y, log.y[200])
    return fc.Dataset(log.u, y, inputs=[INPUT], outputs=[OUTPUT])


def operated(site):
    site.ctrl.save(site.folder / "loop.fedctrl")
    (site.folder / "plant.toml").write_text(PLANT_FILE)
    return fc.run_plant(site.folder / "plant.toml", samples=3)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    plant = fc.System(control.ss(0.7, 0.3, 1, 0, dt=1, inputs=[INPUT], outputs=[OUTPUT]))
    records = [plant.experiment(fc.white_noise(300, rng=i), noise_std=0.01, rng=10 + i) for i in range(3)]
    log, *peers = (
        fc.Dataset(record.u, record.y, inputs=[INPUT], outputs=[OUTPUT], name=f"{UNIT} {i}")
        for i, record in enumerate(records)
    )
    predictor = fc.HankelPredictor(log, *WINDOW)
    ctrl = fc.DeePCController(predictor, R_delta=0.1, u_bounds=(-2, 2))
    return SimpleNamespace(
        plant=plant,
        log=log,
        peers=peers,
        predictor=predictor,
        scheduled=fc.ScheduledPredictor(log, peers, *WINDOW, on=OUTPUT),
        explanation=fc.explain(log, peers, *WINDOW, held_out=peers[0]),
        ctrl=ctrl,
        plan=ctrl.solve(np.zeros(2), np.zeros(2), 1.0),
        folder=tmp_path_factory.mktemp("notebook"),
    )


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("name", SHOWN)
def test_it_has_a_short_form_in_which_names_stay_text(site, name):
    make, users_name = SHOWN[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fc.FedctrlWarning)
        thing = make(site)
    assert isinstance(thing, getattr(fc, name))

    html = thing._repr_html_()
    page = Page(html)
    assert {"strong"} <= page.tags <= OUR_TAGS
    assert users_name in page.text
    assert html.count("</table>") == html.count("<table")
    assert len(html) < 12_000


def test_every_class_that_fedctrl_returns_is_tried():
    """The API page marks them with empty brackets, since users do not make them."""
    returned = re.findall(r"autoclass:: (\w+)\(\)", (ROOT / "docs" / "reference" / "api.rst").read_text())
    with_a_form = {name for name in fc.__all__ if hasattr(getattr(fc, name), "_repr_html_")}
    assert {*returned, *with_a_form} - HANDED_TO_EXTENSIONS - PLAIN_VALUES <= set(SHOWN)


def test_a_record_a_plan_and_a_fleets_weights_plot_themselves(site):
    federated = site.explanation.predictor
    for thing in site.log, site.plan:
        lines = [line.get_ydata() for panel in thing.plot().axes for line in panel.lines]
        assert any(np.array_equal(line, thing.y[:, 0]) for line in lines)
    bars = [bar.get_width() for bar in federated.plot().axes[0].patches]
    assert sorted(bars) == pytest.approx(sorted(federated.weights))
