"""The verdict, on forecasts whose errors are set by construction."""

import numpy as np
import pandas as pd
import pytest

from torchhydro.evaluation.references import beyond_chance
from torchhydro.evaluation.summary import summarise
from torchhydro.report.text.plain_text import score_summary
from torchhydro.report.text.verdict import known_ahead_in, perfect_inputs, verdict

REFERENCES = {"persistence": [2, 5, 6, 7], "ar": [3, 4, 5, 6], "climatology": [9, 9, 4, 4]}


def table(errors, series="creek", references=REFERENCES):
    """Each forecast is off by exactly the given amount at each lead."""
    origin = pd.date_range("2000", periods=30).repeat(4)
    lead = np.tile([1, 2, 3, 4], 30)
    rows = pd.DataFrame({"series": series, "origin": origin, "time": origin + pd.to_timedelta(lead, "D"), "lead": lead})
    rows["observed"] = 50.0 + rows["time"].dt.day
    sizes = {"predicted": errors} | references
    return rows.assign(**{name: rows["observed"] + np.tile(own, 30) for name, own in sizes.items()})


def metrics(*tables, **more):
    named = {"model": "mlp", "target": "flow", "unit": None, "scored": {"test": ["2000-01-02", "2000-02-03"]}}
    return named | {"protocol": "causal", "test": summarise(pd.concat(tables)), "validation": None} | more


@pytest.mark.parametrize(
    ("errors", "answer", "words"),
    [
        # The best references' squared errors add up to 4 + 16 + 16 + 16 = 52.
        ([1, 2, 2, 2], "Yes", "75% smaller"),
        ([2, 4, 4, 4], "About equal", "within 1%"),
        ([1, 1, 4, 5], "Yes", "It is about equal at lead 3, and loses at lead 4."),
        ([1, 4.5, 4.5, 4.5], "No", "19% larger"),
        ([1, 4.5, 4.5, 4.5], "No", "It loses at leads 2 to 4."),
        ([3, 5, 5, 5], "No", "It loses at every lead."),
    ],
)
def test_the_verdict_is_against_the_best_reference_at_each_lead(errors, answer, words):
    found = metrics(table(errors))
    card = verdict(found)
    assert (card.value, words in card.detail) == (answer, True)
    assert "The best is persistence at lead 1, AR at lead 2, climatology at leads 3 and 4." in card.detail
    assert f"{card.label} {card.value}. {card.detail}" in score_summary(found)


def test_the_terminal_names_the_best_reference_beside_each_lead():
    lines = score_summary(metrics(table([1, 2, 2, 5]))).splitlines()
    cells = [line.split()[-2:] for line in lines if line.split()[:1] in (["1"], ["2"], ["3"], ["4"])]
    assert cells == [["persistence", "0.750"], ["AR", "0.750"], ["climatology", "0.750"], ["climatology", "-0.562"]]


def test_each_of_many_rivers_meets_its_own_best_reference():
    others = REFERENCES | {"ar": [1, 1, 1, 1]}
    card = verdict(metrics(table([1, 2, 2, 2], "a"), table([1, 2, 2, 2], "b", others), table([1, 2, 2, 2], "c")))
    assert card.value == "On 2 of 3 rivers"
    assert "75% smaller" in card.detail


def test_scores_without_climatology_have_a_verdict_that_does_not_name_it():
    found = metrics(table([1, 2, 2, 2]).drop(columns="climatology"))
    assert "The best is persistence at lead 1, AR at leads 2 to 4." in verdict(found).detail
    assert "climatology" not in score_summary(found)


def test_a_gain_that_rests_on_one_day_is_not_called_a_win():
    steady, lucky = table([1, 2, 2, 2]), table([2.2, 4.2, 4.2, 4.2])
    lucky.loc[40:43, list(REFERENCES)] += 20
    assert (beyond_chance(steady), beyond_chance(lucky)) == (True, False)
    assert verdict(metrics(lucky)).value == "Yes"
    assert verdict(metrics(lucky, beyond_chance=False)).value == "Not clearly"


def test_inputs_known_ahead_are_owned_up_to():
    assert "perfect weather forecasts" in score_summary(metrics(table([1] * 4), known_ahead=["precip", "temp"]))
    assert "perfect" not in score_summary(metrics(table([1] * 4), known_ahead=[]))
    assert "perfect forecasts of the inputs: the model was given the upstream that" in perfect_inputs(["upstream"])
    inputs = ["rain", {"name": "upstream", "known_ahead": False}, {"name": "temp"}]
    assert known_ahead_in({"data": {"inputs": inputs, "known_ahead": True}}) == ["rain", "temp"]
    assert known_ahead_in({"data": {"inputs": inputs}}) == known_ahead_in({}) == []
