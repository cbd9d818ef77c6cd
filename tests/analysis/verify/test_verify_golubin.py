from ruinopt.analysis.verify import golubin


def test_every_row_holds_and_the_errors_are_marked():
    rows = list(golubin.rows())
    assert [row.item for row in rows if not row.passed] == []
    assert sum(row.item.startswith("Table") for row in rows) == 24
    assert [row.item for row in rows if row.erratum] == [
        "Table 1, C = 9: J",
        "Table 2, q = 0: k",
        "Comment on Table 2",
        "Theorem 4, C = 2, ε = 20: deviation probability",
        "Theorems 1 to 4: scope",
    ]


def test_a_wrong_value_is_a_miss(monkeypatch):
    monkeypatch.setattr(golubin, "_TABLE_1", [(2, 16.094, 23.91)])
    assert [row.verdict for row in golubin._table_1()] == ["ok", "ok", "ok", "MISS"]
