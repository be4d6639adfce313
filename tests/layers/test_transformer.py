import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from torchhydro import LayerTransformer, TorchHydroError
from torchhydro.layers import DWT, VMD

ORDERED = dict.fromkeys(["check_methods_subset_invariance", "check_methods_sample_order_invariance"], "rows are time")


@pytest.mark.parametrize(
    ("transformer", "excused"),
    [(LayerTransformer(), {}), (LayerTransformer(DWT()), {}), (LayerTransformer(rows="steps", lags=2), ORDERED)],
)
def test_scikit_learns_estimator_checks(transformer, excused):
    estimator_checks.check_estimator(transformer, expected_failed_checks=excused, on_skip=None)
    estimator_checks.check_transformer_get_feature_names_out_pandas("LayerTransformer", transformer)


@pytest.mark.parametrize("layer", ["modwt", "dwt", "denoise"])
def test_steps_and_windows_give_the_same_features(noise, layer):
    x = noise(60).numpy()
    by_step = LayerTransformer(layer, lags=2, rows="steps", window=32).fit_transform(x[:, None])
    by_window = LayerTransformer(layer, lags=2).fit_transform(np.lib.stride_tricks.sliding_window_view(x, 32))
    np.testing.assert_allclose(by_step[31:], by_window, atol=1e-12)


def test_features_are_named_for_what_they_hold(noise):
    frame = pd.DataFrame(noise(40, 2).numpy(), columns=["flow", "rain"])
    transformer = LayerTransformer("vmd", {"modes": 2}, lags=3, rows="steps", window=16).set_output(transform="pandas")
    expected = VMD(2)(torch.tensor(frame["rain"].to_numpy()[-16:]))
    assert transformer.fit_transform(frame)["rain_mode2_lag2"].iloc[-1] == pytest.approx(float(expected[1, -3]))


def test_only_the_whole_series_forecasts_white_noise(noise):
    x = noise(601, 1).numpy()

    def skill(**settings):
        model = make_pipeline(LayerTransformer("modwt_mra", lags=4, rows="steps", window=32, **settings), Ridge(1e-3))
        return model.fit(x[:400], x[1:401]).score(x[400:-1], x[401:])

    assert skill() < 0.05 < 0.9 < skill(protocol="whole_series")


def test_a_single_column_is_not_taken_for_windows(noise):
    with pytest.raises(TorchHydroError, match="rows='steps'"):
        LayerTransformer().fit(noise(50, 1).numpy())
