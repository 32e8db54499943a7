import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

from tauprobe_classifiers.random_efficiency import RandomEfficiency

N = 2**18
MAGNITUDES = {
    "normal": np.random.default_rng(1).normal(0, 0.1, N),
    "adjacent floats": (np.float64(23.5).view(np.int64) + np.arange(N)).view(np.float64),
    "grid": np.linspace(-1, 1, N),
    "integers": np.arange(N, dtype=float),
    "sobol": qmc.Sobol(1, scramble=False).random(N)[:, 0],
}
any_magnitudes = pytest.mark.parametrize("m", MAGNITUDES.values(), ids=MAGNITUDES)


def answers(m, true_type=0, **options):
    return RandomEfficiency(**options).score({"m": m, "true_type": np.full(len(m), float(true_type))})


def signs(m, true_type=0, seed=0):
    return 2 * answers(m, true_type, efficiency=0.5, false_positive=0.5, seed=seed) - 1


@any_magnitudes
@pytest.mark.parametrize(("true_type", "rate"), [(0, 0.95), (1, 0.05), (2, 0.05)])
def test_the_rate_is_as_stated_at_every_magnitude(m, true_type, rate):
    passed = answers(np.sort(m), true_type)
    assert set(np.unique(passed)) == {0, 1}
    assert stats.binomtest(int(passed.sum()), N, rate).pvalue > 1e-4
    in_bins = passed.reshape(256, -1).sum(axis=1)
    chi2 = np.sum((in_bins - rate * N / 256) ** 2) / (rate * (1 - rate) * N / 256)
    # Too even a rate would be as wrong as an uneven one: it would hide Monte Carlo error.
    assert 1e-4 < stats.chi2.cdf(chi2, 256) < 1 - 1e-4


@any_magnitudes
def test_answers_are_uncorrelated_at_every_lag(m):
    correlation = np.fft.irfft(np.abs(np.fft.rfft(signs(m))) ** 2)[1 : N // 2] / np.sqrt(N)
    assert np.abs(correlation).max() < stats.norm.isf(1e-4 / N)


@any_magnitudes
def test_seeds_and_types_are_independent(m):
    series = np.array([signs(m, true_type, seed) for true_type in (0, 1, 2) for seed in (0, 1, -1, 2**64)])
    correlation = (series @ series.T)[np.triu_indices(len(series), 1)] / np.sqrt(N)
    assert np.abs(correlation).max() < stats.norm.isf(1e-4 / (2 * len(correlation)))


def test_an_answer_depends_on_the_object_alone():
    m = MAGNITUDES["normal"][:50_000]
    order = np.random.default_rng(2).permutation(len(m))
    in_batches = np.concatenate([signs(batch) for batch in np.array_split(m[order], 7)])
    np.testing.assert_array_equal(in_batches, signs(m)[order])
    assert all(len(set(signs(np.array([0.0, -0.0]), seed=seed))) == 1 for seed in range(30))


@pytest.mark.parametrize("rate", [0.0, 1.0])
def test_certain_rates_are_certain(rate):
    assert np.all(answers(MAGNITUDES["normal"], efficiency=rate) == rate)


def test_other_columns_can_be_hashed():
    mock = RandomEfficiency(efficiency=0.5, inputs=("x1", "c"))
    assert mock.inputs == ["c", "x1", "true_type"]
    varied, zeros = MAGNITUDES["grid"], np.zeros(N)
    first = mock.score({"c": varied, "x1": zeros, "true_type": zeros})
    swapped = mock.score({"c": zeros, "x1": varied, "true_type": zeros})
    assert stats.binomtest(int(np.sum(first * swapped)), N, 0.25).pvalue > 1e-4
