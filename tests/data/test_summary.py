import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import MIXER, hankel
from summary_files import picked_out, picked_out_of_two_versions, record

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


# --- What a saved summary gives away


def reopened(summary, folder):
    summary.save(folder / "summary")
    return fc.load(folder / "summary")


MAKERS = {
    "summarize": lambda data: data.summarize(4, 10),
    "fc.summarize": lambda data: next(fc.summarize([data], 4, 10)),
    "RangeSummary": lambda data: fc.RangeSummary(data, 4, 10),
    "extend": lambda data: record(np.random.default_rng(99), 100, 1).summarize(4, 10).extend(data),
    "merge": lambda data: record(np.random.default_rng(99), 100, 1).summarize(4, 10).merge(data.summarize(4, 10)),
}


def share_picked_out(make, folder, trials):
    found = []
    for rng in map(np.random.default_rng, range(trials)):
        data = record(rng, 200, 1)
        make(data).save(folder / "summary")
        found.append(picked_out(rng, folder / "summary", data, 4, 10, among_its_own=False))
    return np.mean(found, axis=0).max()


@pytest.mark.parametrize("maker", MAKERS)
def test_a_file_hides_the_ends_of_the_record(maker, tmp_path):
    assert share_picked_out(MAKERS[maker], tmp_path, 30) < 0.15


def test_keep_tail_is_the_exception(tmp_path):
    assert share_picked_out(lambda data: data.summarize(4, 10, keep_tail=True), tmp_path, 3) == 1
    short = DATA[:12].summarize(3, 5, keep_tail=True)
    assert_allclose(gram(reopened(short, tmp_path)), gram(DATA[:12]), atol=1e-10)


def test_two_versions_do_not_tell_the_sample_between_them(tmp_path):
    seeds = map(np.random.default_rng, range(30))
    found = [picked_out_of_two_versions(rng, tmp_path, record(rng, 200, 1), 1, 4, 10) for rng in seeds]
    assert np.mean(found, axis=0).max() < 0.15


@pytest.mark.parametrize("maker", MAKERS)
def test_too_few_samples_to_hide_are_not_saved(maker, tmp_path):
    with pytest.raises(fc.FileError, match=r"too short to hide.*about 65 samples"):
        MAKERS[maker](record(RNG, 40, 1)).save(tmp_path / "summary")
    assert not list(tmp_path.iterdir())
    assert reopened(MAKERS[maker](record(RNG, 65, 1)), tmp_path).samples >= 65


def test_short_additions_are_saved_once_they_hide_each_other(tmp_path):
    summary = reopened(DATA.summarize(3, 5), tmp_path).extend(OTHER[:45])
    with pytest.raises(fc.FileError, match="too short to hide"):
        summary.save(tmp_path / "summary")
    assert reopened(summary.extend(OTHER[45:]), tmp_path).samples == 390


def test_saving_again_adds_no_noise_that_could_be_averaged_away(tmp_path):
    first = reopened(DATA.summarize(3, 5), tmp_path)
    assert_allclose(gram(reopened(DATA[:].summarize(3, 5), tmp_path)), gram(first), atol=1e-10)
    assert_allclose(gram(reopened(first, tmp_path)), gram(first), atol=1e-10)


def test_a_file_holds_trajectories_of_the_plant(tmp_path):
    """Without noise, the windows span 2 × 8 inputs and the plant's states, and blurring adds nothing to that."""
    data = MIXER.record(300, RNG, 0.0)
    both = gram(data) + gram(reopened(data.summarize(3, 5), tmp_path))
    assert np.linalg.matrix_rank(both) == np.linalg.matrix_rank(gram(data)) == 2 * 8 + len(MIXER.A)


def test_a_pickle_holds_no_samples():
    assert DATA.y[20, 0].tobytes() not in pickle.dumps(DATA[:60].summarize(3, 5))


def test_a_wrong_value_does_not_get_into_a_summary_by_an_addition():
    y = DATA.y[150:].copy()
    y[70, 0] = -9999
    with pytest.warns(fc.FedctrlWarning, match="new record are outliers.*sample 70"):
        spoilt = DATA[:150].summarize(3, 5).extend(fc.Dataset(DATA.u[150:], y))
    clean = gram(DATA[:150].summarize(3, 5).extend(DATA[150:]))
    assert_allclose(gram(spoilt), clean, atol=0.01 * np.abs(clean).max())
