"""Whether a running loop is still well, judged from its recent samples and its predictor. It knows no controller."""

from fedctrl.health._health import FEWEST_SAMPLES, Health, diagnose, diagnose_throughout
from fedctrl.health._record import LARGEST, MEMORY, LoopRecord, joined
from fedctrl.health._response import dead_bands, sticking_valves
from fedctrl.health._watchdog import Watchdog
