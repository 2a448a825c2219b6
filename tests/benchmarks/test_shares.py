"""What peers gain on plants of several kinds. It takes 150 fleets, so it is a long study."""

import pytest
from scenarios import FAMILIES, WITH_STRANGERS, family_errors, share_closed

ENDLESS = {
    "lightly damped": 0.0287,
    "integrating": 0.0427,
    "non-minimum-phase": 0.0156,
    "delayed": 0.0128,
    WITH_STRANGERS: 0.0252,
}
"""The errors of fits to 20,000 samples, from the benchmark `quality`. Rounded down, which makes a share smaller."""


@pytest.mark.parametrize("family", [*FAMILIES, WITH_STRANGERS])
def test_peers_close_half_of_the_distance_to_an_endless_record(family):
    assert share_closed(*family_errors(family, endless=False), ENDLESS[family]) >= 0.5
