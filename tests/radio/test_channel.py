import numpy as np
import pytest
from scipy import stats

from flower_ota.channels.channel import Channel
from flower_ota.channels.fading import Rician, Trace
from flower_ota.channels.path_loss import PathLoss
from flower_ota.randomness import Randomness, SeededTrials, Stream

MANY = Randomness(0, shape=(100_000,))


def blocks(rounds, devices, stride=1):
    return stride * np.arange(rounds)[:, None] + np.zeros(devices, int)


def test_moments_and_correlation_for_each_device():
    kappa, rho = np.array([0, 5, 10]), np.array([0.9, 0, 0.5])
    g = Rician(kappa, rho).draw(MANY, blocks(4, 3))
    sight = np.sqrt(kappa / (kappa + 1))
    assert g.mean(axis=(0, 1)) == pytest.approx(sight, abs=0.01)
    assert np.mean(np.abs(g) ** 2, axis=0) == pytest.approx(np.ones((4, 3)), abs=0.015)
    r = (g - sight) * np.sqrt(kappa + 1)
    for lag in (1, 3):
        assert np.mean(r[:, lag] * r[:, 0].conj(), axis=0) == pytest.approx(rho**lag, abs=0.012)
    assert abs(np.mean(r[:, 0, 0] * r[:, 0, 1].conj())) < 0.012


@pytest.mark.parametrize("kappa", [0, 5])
def test_gains_follow_the_rice_distribution(kappa):
    gains = np.abs(Rician(kappa, 0.7).draw(MANY, blocks(3, 1)))[:, 2, 0]
    rice = stats.rice(np.sqrt(2 * kappa), scale=np.sqrt(0.5 / (kappa + 1)))
    assert stats.kstest(gains, rice.cdf).pvalue > 0.01


def test_no_fading_is_a_gain_of_one():
    assert (Rician(np.inf).draw(Randomness(0), blocks(3, 2)) == 1).all()


def test_under_oma_a_devices_rounds_lie_k_blocks_apart():
    channel = Channel(Rician(0, 0.9), PathLoss(), MANY, rounds=2, devices=4, shared=False)
    power = channel.true**2
    # For Rayleigh fading, the correlation of the powers is the square of that of the coefficients.
    assert np.corrcoef(power[:, 0, 1], power[:, 1, 1])[0, 1] == pytest.approx(0.9**8, abs=0.02)
    assert channel.forecast(0)[:, 0] ** 2 == pytest.approx(0.9**8 * power[:, 0] + 1 - 0.9**8)


def test_the_conditional_mean_beats_the_papers_predictor():
    g = Rician(5, 0).draw(MANY, blocks(2, 1))

    def error(predictor):
        guess = Rician(5, 0, predictor).predict(g[:, 0], np.array([1]))
        return np.mean((guess[:, 0] - np.abs(g[:, 1]) ** 2) ** 2)

    assert (error("mean"), error("paper")) == pytest.approx((0.305, 0.517), abs=0.01)


def test_the_conditional_means_error_is_unrelated_to_the_present():
    g = Rician(3, 0.8).draw(MANY, blocks(3, 1))
    error = Rician(3, 0.8).predict(g[:, 0], np.array([1, 2]))[:, 1, 0] - np.abs(g[:, 2, 0]) ** 2
    for known in (1, g[:, 0, 0].real, np.abs(g[:, 0, 0]) ** 2):
        assert abs(np.mean(error * known)) < 0.01


def test_path_loss_shadowing_and_placement():
    assert PathLoss([100, 1000], exponent=2).draw(MANY, 2) == pytest.approx([1, 0.1])
    assert np.std(20 * np.log10(PathLoss(shadowing_db=8).draw(MANY, 1))) == pytest.approx(
        8, rel=0.01
    )
    distances = 100 / PathLoss(cell_radius=500, exponent=2).draw(MANY, 1)[:, 0]
    assert stats.kstest((distances / 500) ** 2, "uniform").pvalue > 0.01


def test_the_known_gain_stays_within_the_stated_error():
    channel = Channel(Rician(), PathLoss(), MANY, rounds=1, devices=2, shared=True, csi_error=0.2)
    ratio = channel.true / channel.known
    assert 0.8 <= ratio.min() < 0.801
    assert 1.199 < ratio.max() <= 1.2


def test_a_trace_has_one_row_for_each_block():
    trace = Trace(np.arange(8.0).reshape(4, 2))
    channel = Channel(trace, PathLoss(), Randomness(0), rounds=2, devices=2, shared=False)
    assert channel.true.tolist() == [[0, 3], [4, 7]]


def test_unseeded_noise_does_not_follow_from_the_public_seed():
    a, b = Randomness(None, 5), Randomness(None, 5)
    assert (a.normal(Stream.FADING, 1, size=4) == b.normal(Stream.FADING, 1, size=4)).all()
    for stream in (Stream.NOISE, Stream.ARTIFICIAL_NOISE):
        assert (a.normal(stream, 1, size=4) != b.normal(stream, 1, size=4)).all()


def test_a_trial_in_a_batch_draws_what_its_seed_draws():
    batch = SeededTrials([3, 9]).normal(Stream.NOISE, 2, 0, size=5)
    assert (batch[1] == Randomness(9).normal(Stream.NOISE, 2, 0, size=5)).all()
