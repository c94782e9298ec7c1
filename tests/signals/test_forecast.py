import numpy as np
import pytest

from cvxtao.timeline.forecast import fitted

T = np.arange(1000)


@pytest.mark.parametrize("seed", range(4))
def test_noise_has_no_cycle(seed):
    random = np.random.default_rng(seed)
    kinds = random.lognormal(size=(1000, 3)), 1.0 * random.poisson(0.05, (1000, 5))
    for history in (*kinds, 1.0 * (random.random((1000, 100)) < random.uniform(0.2, 1, 100))):
        assert all(fitted(history[:count], None).is_noise for count in (80, 220, 1000))


@pytest.mark.parametrize(
    ("series", "period"),
    [
        (np.sin(T * np.pi / 12), 24),
        (1.0 * (T % 24 == 7), 24),
        (1.0 * (T % 2), 2),
        ((T % 7 > 4) + np.random.default_rng(0).normal(0, 0.3, 1000), 7),
        (np.random.default_rng(0).normal(size=1000).cumsum(), 0),
    ],
)
def test_a_cycle_is_found_in_any_units(series, period):
    assert [fitted(unit * series[:, None], None).period for unit in (1e-8, 1e8)] == [period] * 2


def test_a_cycle_is_continued_despite_a_freak_value():
    history = np.sin(T * np.pi / 12)[:, None]
    history[-100] = 1e9
    found = fitted(history, None).forecast(history, 48, slice(None))[:, 0]
    errors = np.abs(found - np.sin((1000 + np.arange(48)) * np.pi / 12))
    assert np.median(errors) < 0.01
    assert errors.max() < 1.3
