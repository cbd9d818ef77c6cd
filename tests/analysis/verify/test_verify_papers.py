from itertools import groupby

from ruinopt.analysis.verify import Row, papers, verify
from ruinopt.solvers.ipopt import Ipopt


def test_every_paper_is_reproduced_and_has_its_errors_marked():
    said = []
    rows = verify(said.append)
    assert [row for row in rows if not row.passed] == []
    assert [paper for paper, _ in groupby(row.paper for row in rows)] == list(papers.PAPERS)
    assert {row.paper for row in rows if row.verdict == "paper wrong"} == set(list(papers.PAPERS)[:5])
    assert all(row.right for row in rows if row.erratum)
    assert len(said) == len(papers.PAPERS)


def test_a_broken_solver_is_a_miss(monkeypatch):
    honest = Ipopt.solve

    def astray(self, program, **options):
        point = honest(self, program, **options)
        point.x = point.x * 1.05
        return point

    monkeypatch.setattr(Ipopt, "solve", astray)
    monkeypatch.setattr(papers, "PAPERS", {"Gauchon et al.": "gauchon", "Thøgersen": "thogersen"})
    assert [(row.paper, row.verdict) for row in verify()] == [
        ("Gauchon et al.", "MISS"),
        ("Thøgersen", "MISS"),
    ]


def test_a_row_is_judged_against_the_right_value():
    def verdict(ours, **known):
        return Row.number("paper", "item", ours, within=0.1, **known).verdict

    assert verdict(1.05, printed=1) == "ok"
    assert verdict(2, printed=1, right=2, erratum="a slip") == "paper wrong"
    assert verdict(1, printed=1, right=2, erratum="a slip") == "MISS"
    assert verdict(None, printed=1) == verdict(float("nan"), printed=1) == "MISS"
