"""A sweep on a Dask cluster that has no workers."""

import logging

import pytest

from ruinopt.analysis.sweep import runners, sweep

SCENARIO = {
    "problem": "ruin",
    "surplus": [0],
    "claims": {"law": "exponential", "mean": 10},
    "portfolio": {"loading": 0.1},
}


def test_it_says_so_once_and_goes_on_when_one_joins(tmp_path, monkeypatch, caplog):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(runners, "_ROLL_CALL_SECONDS", 0.05)
    on_loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=0, processes=False, local_directory=tmp_path, **on_loopback
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):

        def start_a_worker(record):
            cluster.scale(1)
            return True

        monkeypatch.setattr(logging.getLogger(runners.__name__), "filters", [start_a_worker])
        # Should the warning never come, the test fails rather than hangs.
        client.loop.add_callback(client.loop.call_later, 30, cluster.scale, 1)
        rows = sweep(SCENARIO, {"portfolio.loading": [0.25]}, scheduler=client)
        (warning,) = [record.message for record in caplog.records if record.name == runners.__name__]
        assert "has no workers" in warning and f"dask worker {cluster.scheduler_address}" in warning
    assert rows.filter(like="ruin").iloc[0, 0] == pytest.approx(1 / 1.25)  # ψ(0) = 1 / (1 + loading)
