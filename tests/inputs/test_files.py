import os

import pytest

from ruinopt import InputError
from ruinopt.inputs.files import write_whole


def test_text_and_bytes_replace_a_file(tmp_path):
    write_whole(tmp_path / "out", b"\x00")
    write_whole(tmp_path / "out", "ψ\n")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == ["ψ\n".encode()]


@pytest.mark.parametrize(
    ("failure", "seen"),
    [(OSError(28, "No space left"), InputError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path, monkeypatch, failure, seen):
    def fail(_):
        raise failure

    (tmp_path / "out").write_text("earlier")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(seen):
        write_whole(tmp_path / "out", "later")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.skipif(os.name == "nt", reason="needs links and modes")
def test_a_link_and_a_mode_survive(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    write_whole(tmp_path / "link", "new")
    assert (tmp_path / "real").read_text() == "new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


def test_impossible_places_are_named(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        write_whole(tmp_path, "")
    with pytest.raises(InputError, match="there is no folder"):
        write_whole(tmp_path / "absent" / "out", "")
