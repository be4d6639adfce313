import numpy as np
import pandas as pd
import pytest
import pywt


@pytest.fixture(autouse=True)
def quick(request, monkeypatch):
    """Drawing takes most of the time, so only the tests that ask for `plotted` do it."""
    if "plotted" not in request.fixturenames:
        monkeypatch.setattr("torchhydro.workflows.decompose.save", lambda *_, **__: None)


@pytest.fixture
def plotted(tmp_path):
    return lambda out: (tmp_path / out / "components.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def decompose(cli, tmp_path):
    def run(record, *words, out="parts"):
        record.to_csv(tmp_path / "creek.csv")
        outcome = cli("decompose", "creek.csv", f"out={out}", *words)
        assert outcome.code == 0, outcome.err
        return pd.read_csv(tmp_path / out / "components.csv", index_col="time", parse_dates=True), outcome.out

    return run


def test_dwt_components_match_pywavelets_and_say_that_they_look_ahead(decompose, river, tmp_path, plotted):
    record = river(256)
    table, said = decompose(record, "model.layers=[{type: dwt, wavelet: db2, levels: 2}]")
    expected = pywt.mra(record["flow"].to_numpy(copy=True), "db2", 2, transform="dwt", mode="symmetric")
    np.testing.assert_allclose(table[["S2", "D2", "D1"]].T, expected, atol=1e-7)
    assert list(table.index) == list(record.index)
    assert set(table["protocol"]) == {"whole_series"}
    assert "look ahead" in said
    assert "look ahead" in (tmp_path / "parts" / "components.html").read_text(encoding="utf-8")
    assert plotted("parts")


@pytest.mark.parametrize(
    "words",
    [[], ["protocol=whole_series"], ["protocol=whole_series", "model.layers=[atrous]"], ["model.layers=[modwt_mra]"]],
)
def test_it_warns_exactly_when_later_values_change_earlier_components(decompose, river, words):
    record = river(200)
    table, said = decompose(record, *words)
    record.iloc[-5:, 0] *= 3
    other, _ = decompose(record, *words, out="other")
    assert ("look ahead" in said) == ("protocol" in table) == (not table.iloc[:-5].equals(other.iloc[:-5]))


def test_gaps_stay_missing_and_the_rest_adds_up(decompose, river):
    record = river(300)
    record.iloc[[0, 1, 50, *range(100, 130)], 0] = np.nan
    table, said = decompose(record)
    parts = table.drop(columns=["series", "observed"])
    assert parts.isna().eq(record["flow"].iloc[2:].isna().to_numpy(), axis=0).all(axis=None)
    np.testing.assert_allclose(parts.sum(axis=1, min_count=1), record["flow"].iloc[2:], atol=1e-7)
    assert "31 steps" in said


def test_a_config_gives_the_layers_and_the_saved_one_repeats_the_result(decompose, river, cli, tmp_path):
    (tmp_path / "mine.yaml").write_text("model: {layers: [{type: atrous, levels: auto}]}\ndata: {scaling: standard}")
    table, _ = decompose(river(120), "mine.yaml")
    np.testing.assert_allclose(table[["W1", "W2", "V2"]].sum(axis=1).std(ddof=0), 1)
    assert cli("decompose", "parts/config.yaml", "out=again").code == 0
    assert (tmp_path / "again/components.csv").read_bytes() == (tmp_path / "parts/components.csv").read_bytes()


def test_each_river_of_a_folder_is_split_on_its_own(river, cli, tmp_path):
    (tmp_path / "rivers").mkdir()
    river(100).to_csv(tmp_path / "rivers" / "0123.csv")
    river(150, seed=1).to_csv(tmp_path / "rivers" / "=b$_$.csv")
    assert cli("decompose", "rivers", "model.layers.0.levels=1").code == 0
    table = pd.read_csv(tmp_path / "runs/rivers-components/components.csv", dtype={"series": str})
    assert table.groupby("series").size().to_dict() == {"0123": 100, "'=b$_$": 150}
    np.testing.assert_allclose(table["W1"], table.groupby("series")["observed"].diff().fillna(0) / 2, atol=1e-7)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["out=taken"], "not a result that can be replaced"),
        (["model.layers=[ssa]"], "these layers need 110"),
        (["model.layers=[]"], "nothing to decompose"),
        (["data.target=flw"], "flow"),
    ],
)
def test_a_refusal_writes_nothing(river, cli, tmp_path, words, message):
    river(50).to_csv(tmp_path / "creek.csv")
    (tmp_path / "taken").mkdir()
    (tmp_path / "taken" / "components.csv").write_text("mine")
    outcome = cli("decompose", "creek.csv", *words)
    assert outcome.code == 1
    assert message in outcome.err
    assert {path.name for path in tmp_path.rglob("*") if path.is_file()} == {"creek.csv", "components.csv"}
    assert (tmp_path / "taken" / "components.csv").read_text() == "mine"


def test_a_result_is_replaced_only_when_asked(decompose, river, cli):
    decompose(river(60), "model.layers.0.levels=1")
    assert "overwrite=true" in cli("decompose", "creek.csv", "out=parts").err
    assert "W2" in decompose(river(60), "model.layers.0.levels=2", "overwrite=true")[0]
