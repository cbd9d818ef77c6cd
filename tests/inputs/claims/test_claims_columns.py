"""The columns beside the losses: weights, filters, dates and limits."""

import datetime

import numpy as np
import pytest

import ruinopt
from ruinopt import InputError, read_claims

EVENTS = "Event,Rate,Loss\n1,1,10\n2,0.1,100\n3,0.01,1000\n"
BANDS = "Band,Severity,Claim_Count\nA,100,90\nB,400,9\nC,2000,1\n"
PERILS = """Date,Peril,Zone,Loss,Limit,Capped
2018-03-01,Fire,1,100,500,no
2019-07-15,Wind,2,200,200,yes
2020-01-31,fire,2,300,,no
2020-12-31,Flood,1,400,unlimited,no
2021-06-30,Wind,1,0,500,no
Total,,,1000,,
"""


@pytest.mark.parametrize(
    ("text", "column", "weights", "mean", "frequency"),
    [(EVENTS, "Loss", "Rate", 30 / 1.11, 1.11), (BANDS, "Severity", "Claim_Count", 146, 100)],
)
def test_weights_are_used_or_warned_of(saved, text, column, weights, mean, frequency):
    path = saved(text)
    law = read_claims(path, column, weights=weights)
    assert (law.mean, law.frequency, law.warnings()) == (pytest.approx(mean), pytest.approx(frequency), [])
    assert f"weighted by {weights!r}" in law.describe()
    assert f'weights = "{weights}"' in read_claims(path, column).warnings()[0]
    assert read_claims(path, column, weights=False).warnings() == []


@pytest.mark.parametrize("heading", ["Claim number", "Account", "Exchange rate", "Country", "Claim No"])
def test_other_columns_are_not_taken_for_weights(saved, heading):
    assert read_claims(saved(f"{heading},Loss\n7,10\n8,25\n"), "Loss").warnings() == []


@pytest.mark.parametrize("model", [{}, {"tail_above": 1}, {"fit": "weibull", "capped_at": 3}])
def test_whole_weights_give_what_repeated_rows_give(saved, model):
    rng = np.random.default_rng(3)
    losses, counts = rng.exponential(size=60).round(4), rng.integers(0, 5, 60)
    rows = "".join(f"{loss},{count}\n" for loss, count in zip(losses, counts, strict=True))
    weighted = read_claims(saved(f"Loss,N\n{rows}"), "Loss", weights="N", **model)
    repeated = read_claims(saved("Loss\n" + "\n".join(map(str, np.repeat(losses, counts)))), **model)
    assert weighted.frequency == weighted.facts()["count"] == repeated.facts()["count"]
    for one, other in [
        (weighted, repeated),
        [law.resampled(np.random.default_rng(0)) for law in (weighted, repeated)],
    ]:
        assert one.stop_loss([0, 1, 2]) == pytest.approx(other.stop_loss([0, 1, 2]), rel=1e-12)


@pytest.mark.parametrize(
    ("keys", "values", "frequency"),
    [
        ({"where": {"peril": "Fire"}}, [100, 300], None),
        ({"where": {"Peril": ["Fire", "Wind"], "Zone": 2}}, [200, 300], None),
        ({"date": "Date"}, [100, 200, 300, 400], 1),
        ({"date": "Date", "where": {"Peril": "Flood"}}, [400], 1 / 4),  # the years of the whole file
        ({"date": 1, "observed": [2019, 2020]}, [200, 300, 400], 3 / 2),
        ({"observed": [2011, 2020]}, [100, 200, 300, 400], 4 / 10),
        ({"date": "Date", "weights": "Zone"}, [100, 200, 300, 400], 6 / 4),
        ({"date": "Date", "inflation": 0.1}, [133.1, 242, 330, 440], 1),
        ({"date": "Date", "inflation": 0.25, "revalue_to": 2019}, [125, 200, 240, 320], 1),
    ],
)
def test_rows_years_and_money(saved, keys, values, frequency):
    law = read_claims(saved(PERILS), "Loss", **keys)
    assert law.values == pytest.approx(values)
    assert law.frequency == law.facts().get("frequency") == frequency


def test_a_filter_excuses_what_is_wrong_with_other_rows(saved):
    text = "Kind;Paid\npayment;10 €\nrecovery;-4 €\npayment;30 €\nforeign;$7\n"
    assert read_claims(saved(text), "Paid", where={"Kind": "payment"}).mean == 20


@pytest.mark.parametrize("keys", [{"censored": "Capped"}, {"capped_at": "Limit"}])
def test_a_capped_loss_shares_its_probability_among_larger_ones(saved, keys):
    law = read_claims(saved(PERILS), "Loss", **keys)
    assert (law.values.tolist(), law.weights.tolist()) == ([100, 300, 400], [0.25, 0.375, 0.375])
    # The limit is compared with the loss in the money of its own year.
    assert read_claims(saved(PERILS), "Loss", date="Date", inflation=-0.1, **keys).facts()["censored"] == 1


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y", "%Y.5", "%Y-%m-%d", "%Y-%m", "%Y%m%d", "%d%m%Y", "%Y%m", "%d.%m.%Y", "%m/%d/%Y", "%Y/%m/%d"),
        *("%d %B %Y", "%b %dth, %Y", "%d-%b-%y", "%b-%y", "%d/%m/%y", "%m/%d/%y", "%y-%m-%d", "%y%m%d"),
        *("%YQ1", "FY%Y", "%Y-%m-%dT23:59:59.5+01:00", "%m/%d/%Y 1:05 PM", "%a %d %b %Y 10:00:00 GMT"),
    ],
)
def test_dates_in_any_usual_spelling(saved, spelling):
    days = [datetime.date(1998, 12, 25), datetime.date(1999, 1, 2), datetime.date(2002, 3, 4)]
    rows = "".join(f"{day.strftime(spelling)};{loss}\n" for day, loss in zip(days, (16, 8, 1), strict=True))
    law = read_claims(saved(f"When;Loss\n{rows}"), "Loss", date="When", inflation=-0.5)
    assert (law.values.tolist(), law.frequency) == ([1], 3 / 5)


def test_dates_of_a_workbook(saved):
    rows = [["Date", "Loss"], [datetime.date(2019, 12, 31), 5], [43831, 7]]  # the next day
    law = read_claims(saved({"A": rows}), "Loss", date="Date")
    assert law.facts()["observed"] == [2019, 2020]
    assert "days since 1900" in law.warnings()[0]


def test_the_place_of_the_year_is_asked_for_and_a_stray_year_is_noticed(saved):
    path = saved("Date,Loss\n03/01/05,5\n04/02/09,7\n")
    with pytest.raises(InputError, match=r"date_order: .*'03/01/05' in row 2"):
        read_claims(path, "Loss", date="Date")
    for order, years in (("dmy", [2005, 2009]), ("ymd", [2003, 2004])):
        assert read_claims(path, "Loss", date="Date", date_order=order).facts()["observed"] == years
    path = saved("Year,Loss\n1919,1\n" + "2019,2\n2020,3\n" * 5)
    assert "no date between 1919 and 2019" in read_claims(path, "Loss", date="Year").warnings()[0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"weights": "Rates"}, "weights: .*no column 'Rates'"),
        ({"weights": 9}, "weights: .*no column '9'"),
        ({"weights": "Peril"}, "weights: .*'Fire' in row 2"),
        ({"where": {"Peril": "Fyre"}}, "where: .*Did you mean 'fire'"),
        ({"where": {"Peril": "Flood", "Zone": 2}}, "where: .*all the conditions"),
        ({"where": "Fire"}, "where: must be a table"),
        ({"date": "Peril"}, "date: .*'Fire' in row 2"),
        ({"date": "Date", "observed": [1980, 1990]}, "observed: .*from 2018 to 2021"),
        ({"inflation": 0.03}, "inflation: needs `date`"),
        ({"date": "Date", "inflation": 3}, "write 0.03"),
        ({"date": "Date", "revalue_to": 2020}, "revalue_to: needs `inflation`"),
        ({"censored": "Limit"}, "censored: .*use `capped_at`"),
        ({"censored": "Capped", "capped_at": 5}, "Keep one"),
        ({"fit": "lomax", "tail_above": 5}, "Keep one"),
        ({"fit": "lognorm"}, "fit: .*Did you mean 'lognormal'"),
        ({"reported_above": 5}, "reported_above: .*Add `fit`"),
        ({"fit": "gamma", "reported_above": 150}, "reported_above: .*the least, 100"),
        ({"fit": "gamma", "capped_at": 200}, "fit: needs at least 2"),
    ],
)
def test_refusals_name_their_key(saved, keys, message):
    with pytest.raises(InputError, match=message):
        read_claims(saved(PERILS), "Loss", **keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"problem": "ruin", "surplus": [50]},
        {"problem": "prevention", "prevention": {"response": "exponential", "floor": 0.5, "decay": 1}},
        {"problem": "risk-bearing", "objective": "utility", "variance_weight": 0.001},
    ],
    ids=lambda keys: keys["problem"],
)
def test_the_frequency_of_a_file_serves_unless_one_is_stated(saved, keys):
    claims = {"file": str(saved(EVENTS)), "column": "Loss", "weights": "Rate"}
    price = {"premium": 40} if keys["problem"] == "ruin" else {"loading": 0.5}

    def solved(**frequency):
        result = ruinopt.load({**keys, "claims": claims, "portfolio": {**price, **frequency}}).solve()
        assert result.claims["frequency"] == pytest.approx(1.11)
        return [*result.curve.get("ruin", []), result.values.get("objective") or 0]

    assert solved() == pytest.approx(solved(frequency=1.11))
    assert solved() != pytest.approx(solved(frequency=1))


def test_a_copy_with_other_claims_does_not_keep_the_frequency_of_the_file(saved):
    problem = ruinopt.RiskBearingProblem(
        claims=read_claims(saved(BANDS), "Severity", weights=3), portfolio={"loading": 0.2}
    )
    assert (problem.portfolio.frequency, problem.replace(claims=[1, 2]).portfolio.frequency) == (100, 1)


@pytest.mark.parametrize(
    ("name", "keys", "count", "frequency"),  # rows and years as the data's own description gives them
    [
        ("danish_fire", {"column": "Total", "date": "Date"}, 2167, 197),
        ("secura_re", {"column": "Loss", "date": "Year"}, 371, 26.5),
        ("fremtpl2sev", {"column": "ClaimAmount"}, 26444, None),
        ("us_hurricane", {"column": "Normalized PL 2018", "date": "Year"}, 197, 197 / 118),
        ("norwegian_fire", {"column": "Loss", "date": "Year", "inflation": 0.07}, 9181, 9181 / 21),
        ("loss_alae", {"column": "Loss", "capped_at": "Limit"}, 1500, None),
        ("aus_catastrophes", {"column": 3, "date": "Year", "where": {"Type": "Cyclone"}}, 33, 33 / 48),
        ("us_hurricane_elt", {"column": "Loss", "weights": "Rate"}, 32060, 6.892886),
    ],
)
def test_real_files(data, name, keys, count, frequency):
    law = read_claims(data / f"{name}.csv", **keys)
    assert (law.facts()["count"], law.frequency, law.warnings()) == (count, pytest.approx(frequency), [])


def test_a_negative_weight_is_not_taken_for_a_recovery(saved):
    with pytest.raises(InputError, match=r"weights: .*'-2' in row 3.*is negative\. Correct it\.$"):
        read_claims(saved("Loss,N\n5,1\n7,-2"), "Loss", weights="N")
