"""The measured logs of the Temperature Control Lab boards, and the protocol that they are judged by."""

import json
import warnings

import numpy as np
from support import shared

import fedctrl as fc


def entries():
    return [
        entry | {"path": shared("logs") / entry["file"]} for entry in json.loads(shared("logs/index.json").read_text())
    ]


def boards(dt=6):
    """Each log, averaged over `dt` seconds, with its signals named Q1, Q2, T1, T2."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fc.FedctrlWarning)
        logs = [fc.Dataset.read(e["path"], e["inputs"], e["outputs"], e["time"], dt) for e in entries()]
    return [log.rename(dict(zip(log.inputs + log.outputs, ["Q1", "Q2", "T1", "T2"], strict=True))) for log in logs]


def errors(predictor, data):
    """The RMSE of the predictor and of holding the last value, from every sample on."""
    p, f, found, held = predictor.t_ini, predictor.horizon, [], []
    for t in range(p, len(data) - f + 1):
        found.append(predictor.predict(data.u[t - p : t], data.y[t - p : t], data.u[t : t + f]) - data.y[t : t + f])
        held.append(data.y[t - 1] - data.y[t : t + f])
    return np.sqrt(np.mean(np.square(found))), np.sqrt(np.mean(np.square(held)))


def error_ratios(logs):
    """logs × (30, 50 own samples): the federated error as a share of that of holding."""

    def ratio(i, own):
        predictor = fc.FederatedPredictor(logs[i][:own], logs[:i] + logs[i + 1 :], 4, 10)
        return np.divide(*errors(predictor, logs[i][own - 4 :]))

    return np.array([[ratio(i, own) for own in (30, 50)] for i in range(len(logs))])
