"""Plants, their records, and the summaries that stand in for records."""

from fedctrl.data._dataset import (
    Dataset,
    as_dataset,
    dataset_of,
    dataset_of_log,
    edges_of,
    longest_run,
    runs_as,
    runs_of,
    samples_of,
    with_runs,
    with_samples,
)
from fedctrl.data._demo import write_demo_logs
from fedctrl.data._hankel import blocks, checked_lengths, columns, factor, factors, window_count, window_mean, windows
from fedctrl.data._outliers import repair
from fedctrl.data._screening import fleet_dt, oversampling, suggested_dt, two_regimes, warn_of_other_units
from fedctrl.data._summary import (
    Summary,
    aligned,
    can_hide,
    extended_as_logged,
    mixed,
    step_factor,
    summary_as_logged,
    summary_of,
    taper,
    window_factor,
)
from fedctrl.data._system import System, disturbance_schedule, initial_state, multisine, prbs, sensor_noise, white_noise
