"""Columns are never glued, numbers are never a title, and each container gives the same losses."""

import bz2
import gzip
import io
import lzma
import random
import re
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter

import ruinopt
from ruinopt import InputError, read_claims
from ruinopt.inputs.claims import ClaimsFile
from ruinopt.inputs.claims.keys import FileKeys
from ruinopt.models import limits

LOSSES = [520, 529, 9000]
TEXT = b"Year,Loss\n1972,520\n1972,529\n1973,9000\n"
TABLE = {"Fire": [["Year", "Loss"], [1972, 520], [1972, 529], [1973, 9000]]}
LONG = ",".join(["12.5"] * 45)


def losses(law):
    return np.repeat(law.values, law.counts.astype(int)).tolist()


def lines(text):
    return text.replace(" / ", "\n") + "\n" if isinstance(text, str) else text


@pytest.mark.parametrize(
    ("text", "column"),
    [
        *[(",loss / 0,520 / 1,529 / 2,9000".replace(",", mark), None) for mark in ",;\t|"],
        ('"","x" / "1",520 / "2",529 / "3",9000', None),
        (",loss / 7,520 / 3,529 / 5,9000", 2),
        (",0 / 0,520 / 1,529 / 2,9000", 2),
        (",0 / 0,520 / 1,529 / 2,9000", 0),
        ("Year Loss / 1972 520 / 1972 529 / 1973 9000", "Loss"),
        ("Year Loss / 72 520 / 72 529 / 73 9000", 2),
        ("Loss Year / 520 72 / 529 72 / 9000 73", 1),
        ('Fire claims /  /  Place     Loss  /  "Le Mans"  520 /  Lyon  529  /  Nice 9000', "loss"),
        ("Claim amount / 520 / 529 / 9 000", None),
        ("Claim amount / 520 / 529 / 9 000", 1),
        ("Fire /  / Exported,2021-01-05 / Id,Day,Loss / 1,2,520 / 2,2,529 / 3,2,9000", 3),
        ("Name,2019,2020 / Ann,520,1 / Bo,529,1 / Cy,9000,1", 2),
        ("2019,2020 / 1,520 / 2,529 / 3,9000", 2020),
        ("2019,2020 / 1,520 / 2,529 / 3,9000", "2020"),
        ("2024 / 31.12.2024 /  / Loss / 520 / 529 / 9000", None),
        ("2019;EUR / 1;520 / 2;529 / 3;9000", "EUR"),
        (TABLE, 2),
        ({"Cover": [["Read me"]], "A": [["Claims"], [], [2019, 2020], [1, 520], [2, 529], [3, 9000]]}, 2),
    ],
)
def test_read_without_doubt(saved, text, column):
    law = read_claims(saved(lines(text)), column)
    assert (losses(law), law.warnings()) == (LOSSES, [])


@pytest.mark.parametrize(
    ("text", "column", "expected", "words"),
    [
        ("1,900 / 2,450 / 3,120 / 4,7000", 2, [120, 450, 900, 7000], "no header"),
        ("1 900 / 2 450", 2, [450, 900], "no header"),
        ("1;900,5 / 2;2", 2, [2, 900.5], "no header"),
        ("900,1 / 450,a / 2,c", 1, [2, 450, 900], "no header"),
        ("fire,1,900 / fire,2,450", 3, [450, 900], "no header"),
        ("fire,1,2 / fire,2,450", 2, [1, 2], "no header"),
        ("1,900,tbc / 2,450,7", 2, [450, 900], "no header"),
        ("1,NA / 2,450", 2, [450], "no header"),
        ("Fire claims / 1;900 / 2;450", 2, [450, 900], "no header"),
        ({"A": [[1, 900], [2, 450]]}, 2, [450, 900], "no header"),
        ("EUR 520 / EUR 529 / 9000", None, LOSSES, "no header"),
        ("Id,1,2 / 7,5,50 / 8,6,60", 2, [50, 60], 'column = "2"'),
        (",10049 / Id,Loss / 1,520 / 2,529 / 3,9000", "Loss", LOSSES, "numbers in row 1"),
        ("Loss / 1,5 / 2,25 / 3,75", None, [1.5, 2.25, 3.75], "row number"),
        ("Loss / NA / 5 / 7", None, [5, 7], "1 missing amount"),
        ("Loss / about 3 / 5 / 7", None, [5, 7], "'about 3' in row 2"),
        ({"A": [["Loss"], ["pending"], [5], [7]]}, None, [5, 7], "'pending' in row 2"),
        ("Montant du sinistre / 1 204,5 / 5 300", None, [1204.5, 5300], "read as thousands"),
    ],
)
def test_read_with_a_warning(saved, text, column, expected, words):
    law = read_claims(saved(lines(text)), column)
    assert losses(law) == expected
    assert words in " ".join(law.warnings())


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        ("1,900 / 2,450 / 3,120", "2", "no header row"),
        ({"A": [[1, 900], [2, 450], [3, 120]]}, "2", "no header row"),
        ("1,900 / 2,450", 1, "2 cells in row 1"),
        ("1,900 / 2,450", 3, "fewer than 3 columns"),
        ("1,900 / 2,450", -1, "counted from 1"),
        ("1,1,204 / 2,450 / 3,120", 2, "3 cells in row 1"),
        ("Year Loss / 72 520 / 72 529 / 73 900", None, "one of 'Year', 'Loss'"),
        ("Year Loss (EUR) / 72 520 / 72 529", None, "two columns"),
        ("Year Loss / 1972 520 / 1973 9000", None, "one of 'Year', 'Loss'"),
        ("72 520 / 75 529", None, "column = 2"),
        ("Year Loss Paid / 72 520 1 / 72 529 2 / 73    3", "Loss", "row 4"),
        ("Paid Loss / 520 / 529", "Loss", "no column 'Loss'"),
        ("loss / 0,520 / 1,529 / 2,9000", None, "row number"),
        ("loss / 0,520 / 1,529 / 2,9000", "loss", "row number"),
        ('"x" / "1" 520 / "2" 529 / "3" 900 / "4" 120 / "5" 450', None, "row number"),
        *[(f"{LONG} / 2.5 / 4.5".replace(",", mark), None, "45 cells in row 1") for mark in ",;\t"],
        (f"{LONG} / 2.5 / 4.5", 1, "45 cells in row 1"),
        (f"{LONG} / 2.5 / 4.5".replace(",", " "), None, "in row 1"),
        (f"{LONG} / 2.5 / 4.5".replace(",", " EUR,"), None, "45 cells in row 1"),
        (f"{LONG} / Loss / 2.5 / 4.5", None, "numbers in row 1"),
        ("Loss / inf / 5", None, "'inf' in row 2"),
        ("5 / 7 / Loss / 9", "Loss", "numbers in row 1"),
        ({"A": [[5], [7], ["Loss"], [9]]}, None, "numbers in row 1"),
    ],
)
def test_refused(saved, text, column, words):
    with pytest.raises(InputError, match=re.escape(words)):
        read_claims(saved(lines(text)), column)


def test_the_key_that_a_refusal_names_settles_it(saved):
    path = saved(lines("Year Loss / 72 520 / 75 529"))
    assert losses(read_claims(path, "Loss")) == [520, 529]
    assert losses(read_claims(path, "Year Loss")) == [72_520, 75_529]
    assert losses(read_claims(saved(lines("72 520 / 75 529")), decimal=".")) == [72_520, 75_529]
    assert losses(read_claims(saved(lines("Loss / 1,5 / 2,25 / 3,75")), decimal=",")) == [1.5, 2.25, 3.75]


def test_whatever_pandas_writes_is_read_rightly_or_refused(saved):
    rng, read = random.Random(0), 0
    for _ in range(300):
        amounts = [round(rng.uniform(100, 999), rng.choice([0, 2])) for _ in range(rng.randint(3, 9))]
        amounts = [int(amount) for amount in amounts] if rng.random() < 0.5 else amounts
        frame = pd.DataFrame({"Year": [rng.randint(70, 99) for _ in amounts], "Loss": amounts})
        frame, index = rng.choice([frame, frame[["Loss"]]]), rng.random() < 0.5
        text = frame.to_csv(sep=rng.choice(",;\t "), index=index, header=rng.random() < 0.7)
        try:
            law = read_claims(saved(text), rng.choice([None, "Loss", index + frame.shape[1]]))
        except InputError:
            continue
        read += 1
        assert losses(law) == sorted(amounts), text
    assert read > 150


def zipped(parts):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return packed.getvalue()


def strict(path):
    """The same workbook in the namespaces of Strict Open XML (ISO/IEC 29500-1)."""

    def renamed(part):
        return re.sub(
            rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006",
            rb"purl.oclc.org/ooxml/\1",
            part,
        )

    with zipfile.ZipFile(path) as book:
        return zipped({name: renamed(book.read(name)) for name in book.namelist()})


def open_document(rows):
    def cell(value):
        kind = 'office:value-type="string"' if isinstance(value, str) else f'office:value="{value}"'
        return f"<table:table-cell {kind}><text:p>{value}</text:p></table:table-cell>"

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    content = (
        f'<office:document-content><table:table table:name="A">{body}</table:table></office:document-content>'
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "content.xml": content, "META-INF/manifest.xml": "<manifest/>"})


CONTAINERS = {
    "gzip": lambda saved: gzip.compress(TEXT),
    "bzip2": lambda saved: bz2.compress(TEXT),
    "xz": lambda saved: lzma.compress(TEXT),
    "zip": lambda saved: zipped({"a/": "", "a/losses.csv": TEXT, "__MACOSX/a/._losses.csv": "x"}),
    "zipped workbook": lambda saved: zipped({"losses.xlsx": saved(TABLE).read_bytes()}),
    "strict": lambda saved: strict(saved(TABLE)),
    "ods": lambda saved: open_document(TABLE["Fire"]),
    "xls": lambda saved: Path(__file__).with_name("losses.xls").read_bytes(),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_gives_the_same_losses_or_says_that_it_is_cut_short(saved, container):
    content = CONTAINERS[container](saved)
    law = read_claims(saved(content), "Loss")
    assert (losses(law), law.warnings()) == (LOSSES, [])
    with pytest.raises(InputError, match="damaged"):
        read_claims(saved(content[: len(content) // 3]), "Loss")


def test_archives_that_are_refused(saved, monkeypatch):
    with pytest.raises(InputError, match="holds 2 files"):
        read_claims(saved(zipped({"a.csv": TEXT, "b.csv": TEXT})), "Loss")
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as archive:
        archive.add(saved(TEXT), "losses.csv")
    with pytest.raises(InputError, match="tar archive"):
        read_claims(saved(packed.getvalue()), "Loss")
    monkeypatch.setattr(limits, "CLAIMS_FILE_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to"):
        read_claims(saved(gzip.compress(b"1\n" * 1000)))


@pytest.mark.parametrize(("cell", "words"), [("=A2*2", "formula without its result"), ("#REF!", "'#REF!'")])
def test_calamine_does_not_turn_a_cell_without_a_value_into_a_missing_amount(saved, cell, words):
    with pytest.raises(InputError, match=words):
        read_claims(saved(strict(saved({"A": [["Loss"], [5], [cell]]}))))


def test_an_empty_cell_is_doubted_in_a_format_that_hides_errors(saved):
    law = read_claims(saved(open_document([["Id", "Loss"], [1, 5], [2, ""], [3, 7]])), "Loss")
    assert "#REF!" in " ".join(law.warnings())


def test_the_zero_that_xlsxwriter_stores_for_a_formula_is_no_result(tmp_path):
    def written(last, *result):
        with xlsxwriter.Workbook(tmp_path / "losses.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_column(0, 0, ["Loss", 520, 529])
            sheet.write_formula(3, 0, last, None, *result)
        return tmp_path / "losses.xlsx"

    with pytest.raises(InputError, match=r"'=A2\*2' in row 4 .* formula without its result"):
        read_claims(written("=A2*2"))
    assert losses(read_claims(written("=A2*2", 1040))) == [520, 529, 1040]
    assert read_claims(written("=SUM(A2:A3)")).facts()["left_out"] == {"total": 1}


def test_a_zero_that_a_spreadsheet_calculated_is_a_result(saved):
    with zipfile.ZipFile(saved({"A": [["Loss"], [5], ["=A2-5"]]})) as book:
        parts = {name: book.read(name).replace(b'fullCalcOnLoad="1"', b"") for name in book.namelist()}
    parts = {name: re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", part) for name, part in parts.items()}
    assert read_claims(saved(zipped(parts))).facts()["left_out"] == {"zero": 1}


def test_formatted_empty_cells_are_not_carried_along(saved):
    book = openpyxl.load_workbook(path := saved(TABLE))
    for row in range(1, 50):
        book.active.cell(row, 16_384).number_format = "0.00"
    book.save(path)
    amounts, column = ClaimsFile.open(path, Path()).read(FileKeys.checked({"column": "Loss"}))
    assert (amounts.tolist(), column.last_rows[-1]) == (LOSSES, [1973, 9000])


def test_further_columns_come_from_the_same_rows(saved):
    rows = [["Kind", "Loss"], ["fire", 5], [], ["wind", None], ["fire", 7], ["Total", 12], ["Average", 6]]
    text = "\n".join(",".join(str(cell or "") for cell in row) for row in rows)
    for content in (text, {"A": rows}):
        keys = FileKeys.checked({"column": "Loss", "date": "kind", "weights": 1})
        amounts, column = ClaimsFile.open(saved(content), Path()).read(keys)
        np.testing.assert_array_equal(amounts, [5, np.nan, 7])
        assert column.others == dict.fromkeys(["kind", 1], ["fire", "wind", "fire"])  # noqa: RUF024
        assert list(column.rows) == [2, 4, 5]


def test_a_problem_made_in_python_reads_a_file(saved):
    claims = {"file": saved(TEXT), "column": "Loss"}
    assert losses(ruinopt.RuinProblem(claims=claims, portfolio={"loading": 0.1}).claims) == LOSSES
    assert ruinopt.Mixture(components=[claims, [1]]).mean == pytest.approx((np.mean(LOSSES) + 1) / 2)
    with pytest.raises(InputError, match=r"claims\.column: .*Did you mean 'Loss'"):
        ruinopt.RuinProblem(claims={**claims, "column": "Los"}, portfolio={"loading": 0.1})


def test_a_submarkets_file_is_found_beside_the_scenario_and_is_part_of_its_fingerprint(saved, tmp_path):
    from ruinopt.inputs.scenario import Scenario, read

    table = read("premium-submarkets").with_overrides({"submarkets.1.claims": {"file": "losses.csv"}}).table
    prints = set()
    for amounts in ([5e4, 7e4], [5e4, 8e4]):
        saved("\n".join(map(str, ["Loss", *amounts])))
        scenario = Scenario(table, tmp_path)
        assert losses(scenario.problem().submarkets[1].claims) == amounts
        prints.add(scenario.fingerprint())
    assert len(prints) == 2
