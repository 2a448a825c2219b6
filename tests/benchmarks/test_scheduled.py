"""The scheduled fit's studies that are too slow for the suite. The benchmark's part `bands` has more seeds."""

from itertools import product

import numpy as np
import pytest
from scheduled_trials import SHARED_AS, Heater, Tank, gains_found, trial

pytestmark = pytest.mark.filterwarnings("ignore::fedctrl.FedctrlWarning")


def test_the_bands_of_the_gains_hold_in_open_loop_and_under_feedback_alone_and_with_any_peers():
    cases = enumerate(product(SHARED_AS, (False, True)))
    found = [gains_found(*trial((Heater, Tank)[n // 2 % 2], n, how, feedback=loop)) for n, (how, loop) in cases]
    fitted, low, high = np.vstack(found).T
    assert abs(fitted.mean() - 1) < 0.02
    assert np.mean((low < 1) & (high > 1)) > 0.8
    assert 0.6 < np.sqrt(np.mean(((fitted - 1) / ((high - low) / 3.29)) ** 2)) < 1.4
