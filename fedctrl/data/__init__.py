"""Plants, their records, and the summaries that stand in for records."""

from fedctrl.data._dataset import (
    Dataset,
    as_dataset,
    dataset_of,
    edges_of,
    longest_run,
    read_units,
    runs_as,
    runs_of,
    samples_of,
    with_runs,
    with_samples,
)
from fedctrl.data._demo import write_demo_logs
from fedctrl.data._hankel import blocks, checked_lengths, columns, factor, factors, window_count, window_mean, windows
from fedctrl.data._hiding import can_hide, mixed, taper
from fedctrl.data._outliers import repair
from fedctrl.data._screening import fleet_dt, oversampling, suggested_dt, two_regimes
from fedctrl.data._summary import Summary, aligned, step_factor, summary_as_logged, summary_of, window_factor
from fedctrl.data._system import System, disturbance_schedule, initial_state, multisine, prbs, sensor_noise, white_noise

__all__ = [
    "Dataset",
    "Summary",
    "System",
    "aligned",
    "as_dataset",
    "blocks",
    "can_hide",
    "checked_lengths",
    "columns",
    "dataset_of",
    "disturbance_schedule",
    "edges_of",
    "factor",
    "factors",
    "fleet_dt",
    "initial_state",
    "longest_run",
    "mixed",
    "multisine",
    "oversampling",
    "prbs",
    "read_units",
    "repair",
    "runs_as",
    "runs_of",
    "samples_of",
    "sensor_noise",
    "step_factor",
    "suggested_dt",
    "summary_as_logged",
    "summary_of",
    "taper",
    "two_regimes",
    "white_noise",
    "window_count",
    "window_factor",
    "window_mean",
    "windows",
    "with_runs",
    "with_samples",
    "write_demo_logs",
]
