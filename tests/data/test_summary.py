import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import MIXER, hankel

import fedctrl as fc

RNG = np.random.default_rng(0)
DATA, OTHER = MIXER.record(300, RNG, 0.01), MIXER.record(90, RNG, 0.01)


def gram(unit):
    """H Hᵀ of a peer, as a weighting rule sees it."""

    class Looking(fc.Uniform):
        def weights(self, fleet):
            self.F = fleet.hankel(1)
            return super().weights(fleet)

    rule = Looking()
    fc.FederatedPredictor(OTHER[:80], [unit], 3, 5, rule, "pool", affine=False)
    return rule.F @ rule.F.T


def columns(data):
    return hankel(np.c_[data.u, data.y], 8)


@pytest.mark.parametrize("noise", [0.0, 1e-6, 0.01])
@pytest.mark.parametrize("samples", [9, 300, 30_000])
def test_it_holds_the_gram_matrix_of_the_hankel_matrix(samples, noise):
    data = MIXER.system.experiment(fc.prbs(samples, 2, rng=0) + 5, noise_std=noise, rng=0)
    for unit in (data, data.summarize(3, 5), data.summarize(3, 9)) if samples > 9 else (data,):
        used = data[: -4 if getattr(unit, "horizon", 5) == 9 else None]
        assert_allclose(gram(unit), columns(used) @ columns(used).T, rtol=1e-10, atol=1e-9)


def test_merging_adds_runs_and_no_window_across_them():
    H = np.hstack([columns(DATA), columns(OTHER)])
    merged = DATA.summarize(3, 5).merge(OTHER.summarize(3, 5))
    for unit in (merged, DATA.summarize(3, 5).extend(OTHER), [DATA, OTHER]):
        assert_allclose(gram(unit), H @ H.T, atol=1e-9)
    assert merged.samples == 390


def test_a_record_can_be_continued_one_sample_at_a_time():
    summary = DATA[:2].summarize(3, 5, keep_tail=True)
    for t in range(2, 40):
        summary = summary.extend(DATA[t : t + 1], continues=True)
    assert_allclose(gram(summary), gram(DATA[:40]), atol=1e-10)


def test_forgetting_fades_each_window_by_its_age():
    summary = DATA[:100].summarize(3, 5, keep_tail=True).extend(DATA[100:], continues=True, forgetting=0.98)
    age = np.minimum(np.arange(293)[::-1], 200)
    assert_allclose(gram(summary), columns(DATA) * 0.98**age @ columns(DATA).T, atol=1e-10)


def test_its_file_does_not_grow_with_the_record(tmp_path):
    sizes = []
    for samples in (200, 50_000):
        MIXER.system.experiment(fc.prbs(samples, 2, rng=0)).summarize(6, 12).save(tmp_path / "file")
        sizes.append((tmp_path / "file").stat().st_size)
    assert sizes[0] == pytest.approx(sizes[1], abs=64)
    assert sizes[0] < 30_000


def test_a_mismatch_is_refused_with_its_remedy():
    with pytest.raises(fc.DataError, match=r"again with t_ini=3, horizon=5"):
        gram(DATA.summarize(4, 5))
    with pytest.raises(fc.DataError, match="keep_tail"):
        DATA.summarize(3, 5).extend(OTHER, continues=True)
    with pytest.raises(fc.ArgumentError, match="own samples"):
        fc.HankelPredictor(DATA.summarize(3, 5))
