import subprocess
import sys

import numpy as np
from plants import MIXER
from threadpoolctl import threadpool_info, threadpool_limits

import fedctrl as fc


def test_the_slow_libraries_wait_until_they_are_needed():
    slow = "{'control', 'pandas', 'matplotlib', 'joblib', 'qpsolvers', 'proxsuite', 'dask', 'scipy.signal'}"
    code = f"import sys, fedctrl; print(sorted({slow} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_the_code_generators_wait_too_and_are_listed_all_the_same():
    code = "import sys, fedctrl as f; print('fedctrl.exporting' in sys.modules, 'export' in dir(f), f.export.__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["False", "True", "export"]
    assert not hasattr(fc, "exports")


def test_blas_gets_its_threads_back():
    with threadpool_limits(2):
        before = threadpool_info()
        fc.DeePCController(fc.HankelPredictor(MIXER.record(100, np.random.default_rng(0), 0.01)))
        assert threadpool_info()[: len(before)] == before
