"""Files that invite a misreading: each is read rightly, read with a warning, or refused."""

import datetime
import gzip
import io
import zipfile

import numpy as np
import pytest

from ruinopt import InputError
from ruinopt.inputs.claims import read_claims
from ruinopt.models import limits


def losses(law):
    return np.repeat(law.values, law.counts.astype(int)).tolist()


def lines(text):
    return text.replace(" / ", "\n") + "\n" if isinstance(text, str) else text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Loss / 1,204 / 12,5", [1.204, 12.5]),
        ("Loss / 1,204 / 0,204", [0.204, 1.204]),
        ("Loss / 1,204 / 1234,567", [1.204, 1234.567]),
        ("Loss / 1,204 / 1,204,000", [1204, 1_204_000]),
        ("Loss / 1.204 / 1.204,50", [1204, 1204.5]),
        ("Loss / 1.204,- / 950,-", [950, 1204]),
        ("Loss / 1,5E+03 / 2e3 / ,5", [0.5, 1500, 2000]),
        ("Loss / 12,34,567.00 / +5", [5, 1_234_567]),
        ("Loss / Fr. 1'204.– / CHF 20", [20, 1204]),
        ('Id;Loss / 1;="12" / 2;\'13', [12, 13]),
        ('Id, Loss / 1, "1,204.50" / 2, 7', [7, 1204.5]),
        ('Note,Loss / "two\nlines",5 / 12" pipe,7', [5, 7]),
        ("Id,Loss / 1,5, / 2,7", [5, 7]),
        ("Id,Loss / 1,5 / Id,Loss / 2,7", [5, 7]),
        ("# export / Loss,Id / 5,1 / # checked, twice, by hand / 7,2", [5, 7]),
        ("Id,Loss / # 1,5 / # 2,7", [5, 7]),
        ("Loss;12 / Year;Loss / 2019;5 / 2020;7", [5, 7]),
        ("loss,Loss / 1,5 / 2,7", [5, 7]),
        ("Year,Loss / 2019,1 / 2019,2 / Total 2019,3 / 2020,4 / Total 2020,4 / Total,7", [1, 2, 4]),
        ("Year,Loss / 2019,1 / 2019,2 / ,3 / 2020,4 / 2020,5 / ,9 / ,12", [1, 2, 4, 5]),
        ("Year,Loss / Total,12 / Total 2019,3 / a,1 / b,2 / Total 2020,9 / c,4 / d,5", [1, 2, 4, 5]),
        ("Year,Loss / 2019,5 / 2020,7 / Total,12 / Average,6 / Max,7 / Count,2", [5, 7]),
        ("Year,Paid,Loss / 2019,1,5 / 2020,3,7 / Mean,2,6", [5, 7]),
        ("Name,Loss / Ann,5 / Bo,7 / Max,9", [5, 7, 9]),
        ("Year,Loss / 2019,1204 / ,1204 / 2020,7 / 2020,9", [7, 9, 1204, 1204]),
        ("Loss / 5 / 7 / Total: 12", [5, 7]),
        ("Summary,Loss / Consumer,5 / Totally burnt,7", [5, 7]),
    ],
)
def test_read_without_doubt(saved, text, expected):
    law = read_claims(saved(lines(text)), "Loss")
    assert (losses(law), law.warnings()) == (expected, [])


@pytest.mark.parametrize(
    ("text", "expected", "words"),
    [
        ("Id,Loss / 1,1.204 / 2,3.500", [1.204, 3.5], "read as decimals"),
        ("Loss / 1,204 / 3,500 / 2.5", [2.5, 1204, 3500], "read as thousands"),
        ("Kind,Loss / Total,5 / Partial,2 / Total,7 / Total,9", [2, 5, 7, 9], "read as losses"),
        ("Kind,Loss / Partial,2 / Partial,4 / Total loss,90", [2, 4, 90], "read as losses"),
        ("Kind,Loss / Partial,1204 / Total loss,1204 / Partial,3", [3, 1204, 1204], "read as losses"),
        ("Kind,Loss / Total,5 / Partial,2 / Total,9 / Total,4 / Total,20", [2, 4, 5, 9], "read as losses"),
        ("Id,Loss / 1,5 / 2,7 / Total,99", [5, 7], "add up to 12"),
        ("Loss / 1 / 2 / 3", [1, 2, 3], "read as a loss"),
        ("Loss / 1 / 2 / 3 / 4 / 5 / 15", [1, 2, 3, 4, 5], "left out as a total"),
        ("Id,Loss,Note / 1,5,a / 2,7", [5, 7], "fewer cells"),
        ('Note,Loss / "a,5 / b",7 / c,9', [7, 9], "further rows"),
        ("Loss / € 5 / € - / -0.00", [5], "zero amount"),
        ({"A": [["Loss"], [5], ["7,5"]]}, [5, 7.5], "others as text"),
    ],
)
def test_read_with_a_warning(saved, text, expected, words):
    law = read_claims(saved(lines(text)), "Loss")
    assert losses(law) == expected
    assert words in " ".join(law.warnings())


@pytest.mark.parametrize(
    ("text", "key", "words"),
    [
        ("Id;Loss / 1;950 / 2;1,204", "decimal", "'1,204' in row 3"),
        ("Loss / 1.204 / 3.500", "decimal", "'1.204' in row 2"),
        ("Id,Loss / 1,950 / 2,1.204", "decimal", "'1.204' in row 3"),
        ("Loss / 2.5" + " / 1,204" * 30, "decimal", "too few"),
        ("Loss / 1.5 / 2,5", "file", "mixes number formats"),
        ("Loss / €5 / $7", "file", "mixes currencies"),
        ("Title /  / Loss / 5 / pending / 7", "file", "'pending' in row 5"),
        *[
            (f"Id;Loss / 1;5 / 2;{cell} / 3;7", "file", f"{cell!r} in row 3")
            for cell in (
                "5k",
                "1.2m",
                "5%",
                "inf",
                "#REF!",
                "01.02.2020",
                "2020-01",
                "1,2,3",
                "12 34",
                "ABC123",
            )
        ],
        *[(f"Loss / 5 / {cell}", "file", "negative") for cell in ("-7", "−7", "7-", "(7.00)", "€ -7", "-€7")],
        ("Loss / 1e400", "file", "too large"),
        ("Id,Loss / 1,950 / 2,1,204", "file", "3 cells in row 3"),
        ("Id,Loss,Note / 1,950, / 2,1,204,", "file", "4 cells in row 3"),
        ("Id,Loss,Note / 1,9,50, / 2,1,20,", "file", "4 cells in row 2"),
        ("Loss, / 950, / 1,204", "file", "row 3"),
        ('Loss,Id / 5,"a / 7,b / 9,c', "file", "quote"),
        ("Id,Loss / 1,5 / Subtotal,99 / 2,7", "file", "'99' in row 3"),
        ("Date,Losses / 1,5", "column", "'Date', 'Losses'. Did you mean 'Losses'?"),
        ("Report / Date;Paid / 1;5,5", "column", "are 'Date', 'Paid'."),
        ("Year,Paid / 2019,5 / Loss,5 / 2020,7", "column", "are 'Year', 'Paid'."),
        ("Loss,Loss / 1,5", "column", "columns 1 and 2"),
        ("5 / 7", "column", "no header"),
        ("Loss / 0", "column", "no loss above zero"),
        ("", "file", "is empty"),
        (gzip.compress(bytes(range(256)), mtime=0), "file", "neither text nor"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "file", ".xls"),
        (b"PK\x03\x04 cut short", "file", "damaged"),
        ({"A": [["Loss"], [5]], "B": [["Loss"], [7]]}, "sheet", "'A', 'B'"),
        ({"A": [["Paid"], [5]], "B": [["Due"], [7]]}, "column", "sheet 'B' has 'Due'"),
        ({"A": [["Loss"], [5], ["=A2*2"], [7]]}, "file", "formula without its result"),
        ({"A": [["Loss"], [5], [datetime.date(2020, 5, 1)]]}, "file", "in row 3"),
        ({"A": [[], ["Loss"], [5], [True]]}, "file", "'True' in row 4"),
        ({"A": [["Loss"], [5], [-7.5]]}, "file", "'-7.5' in row 3"),
    ],
)
def test_refused(saved, text, key, words):
    with pytest.raises(InputError) as caught:
        read_claims(saved(lines(text)), "Loss")
    assert caught.value.key == key
    assert words in caught.value.reason


def test_decimal_settles_an_ambiguous_column_but_cannot_overrule_a_clear_one(saved):
    path = saved(lines("Loss / 950 / 1,204"))
    assert losses(read_claims(path, decimal=",")) == [1.204, 950]
    assert losses(read_claims(path, decimal=".")) == [950, 1204]
    with pytest.raises(InputError, match=r"decimal: .*'12.5' in row 2"):
        read_claims(saved(lines("Loss / 12.5")), decimal=",")


def test_sheet_settles_a_workbook(saved):
    path = saved({"Fire": [["Loss"], [5]], "2020": [["Loss"], [7]]})
    assert losses(read_claims(path, "Loss", sheet=" fire")) == [5]
    assert losses(read_claims(path, "Loss", sheet=2020)) == [7]
    with pytest.raises(InputError, match="Its sheets are 'Fire', '2020'"):
        read_claims(path, "Loss", sheet="Motor")


def test_column_may_be_left_out_only_if_there_is_one(saved):
    for bare in (lines("5.5 / 7"), {"A": [[5.5], [7]]}):
        law = read_claims(saved(bare))
        assert losses(law) == [5.5, 7]
        assert "no header" in law.warnings()[0]
    with pytest.raises(InputError, match="columns 'Id', 'Loss'"):
        read_claims(saved(lines("Id,Loss / 1,5")))
    with pytest.raises(InputError, match="no header"):
        read_claims(saved(lines("1,5 / 2,7")))


def test_a_workbook_that_understates_its_size_loses_no_rows(saved):
    changed = io.BytesIO()
    with zipfile.ZipFile(saved({"A": [["Loss"], [5], [7]]})) as book, zipfile.ZipFile(changed, "w") as copy:
        for name in book.namelist():
            copy.writestr(name, book.read(name).replace(b'ref="A1:A3"', b'ref="A1:A2"'))
    assert losses(read_claims(saved(changed.getvalue()))) == [5, 7]


def test_limits_are_enforced(saved, monkeypatch):
    monkeypatch.setattr(limits, "CLAIM_ROWS", 3)
    for content in (lines("Loss / 1 / 2 / 4 / 8"), {"A": [["Loss"], [1], [2], [4], [8]]}):
        with pytest.raises(InputError, match="rows, which is the limit"):
            read_claims(saved(content))
    monkeypatch.setattr(limits, "CLAIMS_FILE_BYTES", 10_000)
    with pytest.raises(InputError, match="has 10,001 bytes"):
        read_claims(saved("1" * 10_001))
    with pytest.raises(InputError, match="unpacks to"):
        read_claims(saved({"A": [["Loss"], ["1" * 20_000]]}))
