"""What the tests of the command line share."""

from html.parser import HTMLParser
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

COLUMNS = "--inputs Q1 Q2 --outputs T1,T2"
FIT = f"fit logs/oven-00.csv logs {COLUMNS} --t-ini 3 --horizon 9 --schedule-on none"
QUICK = "--inputs Q1 --outputs T1 --t-ini 2 --horizon 5 --Q 1 --schedule-on none"
"""For tests of what is done with the files, and not of the controller."""

LOCAL_CLUSTER = {"processes": False, "n_workers": 2, "threads_per_worker": 1, "protocol": "tcp", "host": "127.0.0.1"}
LOCAL_CLUSTER |= dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
"""Dask's workers as threads. Left to itself, it would serve its status pages on every interface."""


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text, self.starts = [], [], "", {}
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.starts.setdefault(tag, len(self.text))
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    @property
    def opening(self):
        """The text between the title and the first section."""
        return " ".join(self.text[self.starts["main"] : self.starts["h2"]].split())


def lag(u, noise=0.02, seed=0):
    """The measured output of y⁺ = 0.9 y + 0.2 u, from rest."""
    return lfilter([0, 0.2], [1, -0.9], u) + np.random.default_rng(seed).normal(0, noise, len(u))


def write_log(path, u, y):
    np.savetxt(path, np.c_[np.arange(len(u)), u, y], delimiter=",", header="time,u,y", comments="")
