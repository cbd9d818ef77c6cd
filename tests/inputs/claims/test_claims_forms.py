"""One set of losses, saved in every form, gives one law and one ψ."""

import csv
import datetime
import io
import random

import numpy as np
import pandas as pd
import pytest

from ruinopt.inputs.claims import read_claims
from ruinopt.inputs.scenario import load

LOSSES = np.round(np.random.default_rng(5).lognormal(8, 2, 40), 2).tolist()
NAME = "Coût payé"


def written(separator=",", decimal=".", thousands="", money="{}", name=NAME, alone=False, **extras):
    def amount(loss):
        return money.format(f"{loss:,.2f}".translate({ord(","): thousands, ord("."): decimal}))

    rows = [["Date", "Place", name, "Policy"]]
    rows += [
        [f"2020-01-{1 + n % 28:02}", "Köln, Süd", amount(loss), 900 + n] for n, loss in enumerate(LOSSES)
    ]
    if "total" in extras:
        rows.append([extras["total"], "", amount(sum(LOSSES)), ""])
    if alone:
        rows = [row[2:3] for row in rows]
    if extras.get("blanks"):
        rows[20:20], rows[-1:-1] = [[], [""] * len(rows[0]) * (not alone)], [[]]
    if extras.get("title"):
        rows[:0] = [["Claims, motor; 2020"], [name], ["Exported", "2021-01-05"], []][:: 3 if alone else 1]
    text = io.StringIO()
    quoting = csv.QUOTE_ALL if extras.get("quoted") else csv.QUOTE_MINIMAL
    csv.writer(
        text, delimiter=separator, lineterminator=extras.get("ending", "\n"), quoting=quoting
    ).writerows(rows)
    return text.getvalue()


def sheet(amount=float, total=None):
    rows = [[None, datetime.date(2020, 1, 1), amount(loss)] for loss in LOSSES]
    return [
        ["Claims"],
        [],
        [None, "Date", NAME.upper()],
        *rows,
        [],
        [None, "Total", total or amount(sum(LOSSES))],
    ]


FORMS = {
    **{
        encoding: written(";", ",", ".", "{} €").encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "cp850": written().encode("cp850"),
    "mac": written(ending="\r").encode("mac_roman"),
    "tabs": written("\t", ending="\r\n"),
    "bars": written("|"),
    "declared separator": "sep=;\n" + written(";", ","),
    "quoted decimal commas": written(",", ","),
    "thousands by commas": written(",", ".", ",", "${}"),
    **{f"thousands by {mark!r}": written(";", ",", mark) for mark in " \xa0\u202f\u2009'’"},
    **{
        money: written(";", ",", ".", money)
        for money in ("€{}", "EUR {}", "{} kr.", "kr.{}", "{}\xa0zł", " {} ")
    },
    "one column": written(";", ",", ".", alone=True),
    "one column with all the rest": written(";", ",", alone=True, title=True, blanks=True, total=""),
    "title": written(title=True),
    "blank rows": written(blanks=True),
    **{
        f"total {label!r}": written(total=label)
        for label in ("Total", "Grand total:", "Summe", "I alt", "", "Σ")
    },
    "another case": written(name=f"  {NAME.upper()}\xa0"),
    "trailing separators": written(";", ending=";\r\n"),
    "workbook": {"Notes": [[NAME], ["is in euros"]], "Data": sheet()},
    "workbook of text": {"Data": sheet(lambda loss: f"{loss:,.2f} €")},
    "workbook with a formula": {"Data": sheet(total="=SUM(C4:C43)")},
}


def assert_same_losses(law):
    assert law.values.tolist() == sorted(LOSSES)
    assert law.count == len(LOSSES)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_losses(saved, form):
    assert_same_losses(read_claims(saved(FORMS[form]), NAME))


def test_every_form_gives_the_same_probability_of_ruin(saved):
    def ruin(claims):
        scenario = {"problem": "ruin", "surplus": [1e4, 1e5], "claims": claims, "portfolio": {"loading": 0.2}}
        return load(scenario).solve(cells=64).curve["ruin"]

    expected = ruin({"law": "discrete", "values": LOSSES})
    for form, content in FORMS.items():
        assert ruin({"file": saved(content), "column": NAME}) == pytest.approx(expected, abs=1e-9), form


def test_forms_combine(saved):
    rng = random.Random(0)
    for _ in range(300):
        decimal = rng.choice(".,")
        text = written(
            rng.choice(",;\t"),
            decimal,
            rng.choice(["", " ", "\xa0", "'", ".,".replace(decimal, "")]),
            rng.choice(["{}", "€ {}", "£{}", "{} CHF"]),
            rng.choice([NAME, f" {NAME.lower()} "]),
            ending=rng.choice(["\n", "\r\n"]),
            **{extra: rng.random() < 0.4 for extra in ("alone", "title", "blanks", "quoted")},
            **rng.choice([{}, {"total": "TOTAL"}, {"total": ""}]),
        )
        assert_same_losses(read_claims(saved(text, rng.choice(["utf-8-sig", "utf-16", "cp1252"])), NAME))


@pytest.mark.parametrize(
    ("encoding", "name", "money"),
    [("cp1250", "Výše škody v Kč", "{} Kč"), ("cp1251", "Убыток", "{} руб."), ("cp1253", "Ζημιά", "{} €")],
)
def test_other_windows_code_pages(saved, encoding, name, money):
    text = written(";", ",", " ", money, name).replace("Köln, Süd", "x")
    assert_same_losses(read_claims(saved(text, encoding), name))


@pytest.mark.parametrize(
    ("name", "column", "count"),
    [
        ("danish_fire", "Total", 2167),
        ("secura_re", "Loss", 371),
        ("fremtpl2sev", "ClaimAmount", 26_444),
        ("us_hurricane", "Normalized PL 2018", 197),
    ],
)
def test_real_files_agree_with_pandas(data, name, column, count):
    law, losses = read_claims(data / f"{name}.csv", column), pd.read_csv(data / f"{name}.csv")[column]
    assert (law.count, law.mean, law.largest) == pytest.approx(
        (count, losses.mean(), losses.max()), rel=1e-12
    )
    assert law.warnings() == []


def test_what_was_read_is_reported(saved):
    table = "Year;Loss\n2019;1,5\n2019;0\n;\n2020;\n2020;NA\n2020;4,5\nTotal;6\n"
    text = f"Fire claims\n\n{table}\nSource: claims system\n"
    law = read_claims(saved(text), "loss")
    left_out = {"title": 1, "blank": 3, "note": 1, "total": 1, "zero": 1, "missing": 2}
    assert law.facts() == {
        "law": law.describe(),
        **{"count": 2, "mean": 3, "largest": 4.5, "left_out": left_out},
        **{"file": "losses.csv", "column": "Loss", "encoding": "utf-8", "separator": ";", "decimal": ","},
    }
    assert law.describe().startswith(
        "2 losses from losses.csv, column 'Loss'; mean 3, largest 4.5; left out: 1 title"
    )
    assert ["frequency" in warning for warning in law.warnings()] == [True, True]
