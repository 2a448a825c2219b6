"""A file holds no code. Wherever a user's class stands in what is saved, it opens as itself or `save` says so."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import fleet_records

import fedctrl as fc
from fedctrl.control import OutputLimit, Term

_, OWN, PEERS = fleet_records(np.random.default_rng(0), peers=2)


def mine(base):
    return type("Mine", (base,), {"__module__": "a_users_script"})


def fitted():
    return fc.HankelPredictor(PEERS[0], 4, 10)


CASES = {
    "dataset": lambda: mine(fc.Dataset)(OWN.u, OWN.y),
    "dataset in a predictor in a controller": lambda: fc.DeePCController(
        fc.HankelPredictor(mine(fc.Dataset)(OWN.u, OWN.y), 4, 10)
    ),
    "predictor in a controller": lambda: fc.DeePCController(mine(fc.HankelPredictor)(PEERS[0], 4, 10)),
    "federated predictor": lambda: mine(fc.FederatedPredictor)(OWN, PEERS, 4, 10),
    "controller": lambda: mine(fc.DeePCController)(fitted()),
    "regulariser": lambda: fc.DeePCController(fitted(), regularizer=mine(fc.Ridge)(0.1)),
}


@pytest.mark.parametrize("case", CASES)
def test_a_subclass_is_named_in_a_warning(case, tmp_path):
    thing = CASES[case]()
    with pytest.warns(fc.FedctrlWarning, match="holds no code.*Mine"):
        thing.save(tmp_path / "file")
    fc.load(tmp_path / "file")


class Interlock:
    def adjust_plan(self, plan):
        plan.u[:] = 0.0
        return plan


class Guarded(Interlock, fc.DeePCController):
    pass


class Watching(fc.DeePCController):
    def on_step(self, y, u):
        self.u_bounds = 0, 1


class Stubborn(fc.HankelPredictor):
    def update(self, data, **options):
        return self


class Deaf(fc.Kalman):
    def gain(self, model, offset_free):
        return 0 * super().gain(model, offset_free)


@pytest.mark.parametrize(
    ("make", "lost"),
    [
        (lambda: Guarded(fitted()), "Guarded.*adjust_plan"),
        (lambda: Watching(fitted()), "Watching.*on_step"),
        (lambda: fc.DeePCController(Stubborn(PEERS[0], 4, 10)), "Stubborn.*update"),
        (lambda: fc.DeePCController(fitted(), estimator=Deaf()), "Deaf.*gain"),
    ],
)
def test_what_would_behave_otherwise_is_refused_and_the_old_file_stays(make, lost, tmp_path):
    (tmp_path / "file").write_bytes(b"old")
    with pytest.raises(fc.FileError, match=f"{lost}.*Pickle"):
        make().save(tmp_path / "file")
    assert (tmp_path / "file").read_bytes() == b"old"


def test_a_users_term_opens_as_what_it_does(tmp_path):
    class Balanced(Term):
        def add_to(self, problem):
            problem.penalize(3 * (problem.u[:, 0] - problem.u[:, 1]))
            problem.minimize(0.1 * problem.u.sum())
            problem.limit(problem.u[:, 0] + problem.u[:, 1], upper=0.3)

    ctrl = fc.DeePCController(fitted(), terms=[Balanced(), OutputLimit(upper=0.4)])
    ctrl.save(tmp_path / "file")
    expected = ctrl.step([0.0, 0.0], 1.0)
    assert_allclose(fc.load(tmp_path / "file").step([0.0, 0.0], 1.0), expected, atol=1e-9)
    assert not np.allclose(fc.DeePCController(fitted()).step([0.0, 0.0], 1.0), expected, atol=0.01)
