import numpy as np
import pandas as pd
import pytest
import pywt
from scipy.signal import lfilter
from vmdpy import VMD as reference_vmd

from torchhydro import TorchHydroError, check_lookahead
from torchhydro.layers import MODWT, SSA, ATrous


@pytest.mark.parametrize("ahead", [0, 1, 2, 7, 40])
def test_a_shift_is_measured_to_the_step(ahead):
    found = check_lookahead(lambda x: pd.Series(x).shift(-ahead))
    assert (found.steps, found.causal, found.unbounded) == (ahead, ahead == 0, False)


def test_a_centred_mean_sees_half_its_width_and_a_trailing_one_nothing():
    def split(centred):
        def decompose(x):
            smooth = pd.Series(x).rolling(11, center=centred).mean()
            return pd.DataFrame({"smooth": smooth, "rest": x - smooth})

        return check_lookahead(decompose)

    assert "up to 5 steps" in str(split(centred=True))
    assert "No look-ahead" in str(split(centred=False))


@pytest.mark.parametrize(("wavelet", "levels"), [("haar", 1), ("haar", 4), ("db2", 2), ("db4", 2)])
def test_a_decimated_multiresolution_sees_as_far_as_its_coarsest_filter_is_long(wavelet, levels):
    found = check_lookahead(lambda x: pywt.mra(x, wavelet, levels, transform="dwt", mode="symmetric"))
    assert found.steps == (2**levels - 1) * (pywt.Wavelet(wavelet).dec_len - 1)


@pytest.mark.parametrize(
    "decompose",
    [
        lambda x: (x - x.mean()) / x.std(),
        lambda x: x / x.max(),
        lambda x: x - x.min(),
        lambda x: np.subtract(x, np.median(x), out=x),
        lambda x: reference_vmd(x, 2000, 0, 2, 0, 1, 1e-2)[0],
        SSA(window=20, rank=3),
        MODWT("haar", 2, boundary="periodic"),
    ],
)
def test_what_uses_the_whole_record_is_unbounded(decompose, river):
    assert check_lookahead(decompose, river(128)["flow"]).unbounded


@pytest.mark.parametrize(
    "decompose",
    [
        ATrous(),
        np.log,
        lambda x: {"slow": lfilter([0.1], [1, -0.9], x), "total": np.cumsum(x.astype(np.float32))},
        lambda x: np.fft.irfft(np.fft.rfft(x, 1024) * np.fft.rfft([0.5, 0.5], 1024))[: len(x)],
        lambda x: [x, *[0 * x] * int(x[-1] > 50)],
    ],
)
def test_causal_decompositions_pass_despite_rounding_and_empty_modes(decompose):
    assert check_lookahead(decompose).causal


def test_a_faint_leak_is_found_and_sized_unless_tolerated():
    def leaky(x):
        return x + 1e-7 * np.append(x[3:], [0, 0, 0])

    found = check_lookahead(leaky)
    assert found.steps == 3
    assert 1e-7 < found.size < 1e-5
    assert check_lookahead(leaky, tolerance=1e-3).causal


@pytest.mark.parametrize(
    ("decompose", "record", "message"),
    [
        (lambda x: x + np.random.default_rng().random(len(x)), None, "Seed"),
        (lambda x: pywt.wavedec(x, "haar", level=2), None, "rebuilt to the record's length"),
        (lambda x: None, None, "NoneType"),
        (lambda x: x * np.nan, None, "no finite value"),
        (np.sqrt, [1.0, np.nan] * 20, "no gaps"),
        (np.sqrt, np.ones(50), "not all equal"),
        (np.sqrt, "river.csv", "one column"),
    ],
)
def test_what_cannot_be_checked_is_refused(decompose, record, message):
    with pytest.raises(TorchHydroError, match=message):
        check_lookahead(decompose, record)
