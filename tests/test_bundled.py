import pandas as pd
import pytest

import torchhydro as th
from torchhydro.config.schema import DataConfig
from torchhydro.data.bundled import BUNDLE, EXAMPLES
from torchhydro.data.loading import load_rivers


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_bundled_record_is_its_file_with_units_and_a_credit(name):
    record, rivers = th.example_record(name), load_rivers(DataConfig(example=name))
    assert record.sum().to_dict() == pytest.approx(pd.read_csv(BUNDLE / f"{name}.csv", index_col=0).sum().to_dict())
    assert rivers.frames[name].equals(record)
    assert rivers.units == record.attrs["units"] and list(rivers.units) == list(record)
    assert f"| `{name}` |" in (BUNDLE / "CREDITS.md").read_text(encoding="utf-8")


def test_an_unknown_record_is_met_with_the_nearest_name():
    with pytest.raises(th.TorchHydroError, match="fulda"):
        th.example_record("fuldaa")
