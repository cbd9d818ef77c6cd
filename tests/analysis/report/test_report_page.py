import html
import json
import os
import re
import shutil
import subprocess
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from ruinopt.analysis.report import load_result, save
from ruinopt.inputs.scenario import load
from ruinopt.models.errors import InputError

CAPPED = {
    "problem": "ruin",
    "surplus": [0, 1, 2, 5],
    "claims": {"law": "exponential", "mean": 1},
    "portfolio": {"loading": 0.5},
    "quota_share": {"retained": [0, 1], "loading": 0.7},
    "constraints": [{"kind": "ceded_premium", "at_most": 0.5, "name": "<b>cap</b>"}],
    "solve": {"cells": 40},
}
# The report runs no script, so a page around it does the looking.
ONLOOKER = """<link rel="icon" href="data:,"><pre id="seen"></pre>
<iframe src="report.html" width="1100" onload="
  const page = this.contentDocument;
  seen.textContent = JSON.stringify({
    text: page.body.innerText,
    bold: page.querySelectorAll('b').length,
    pictures: [...page.images].map(image => Math.min(image.naturalWidth, image.clientHeight)),
    fetched: this.contentWindow.performance.getEntriesByType('resource').map(entry => entry.name),
    links: [...page.querySelectorAll('[src], [href]')].map(part => (part.src || part.href).slice(0, 5)),
  })"></iframe>"""


@pytest.fixture
def chromium():
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not found and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    assert found, "CI must install Chromium"
    return found


def test_in_a_browser_pictures_show_nothing_is_fetched_and_a_name_is_as_typed(chromium, tmp_path):
    result = load(CAPPED).solve()
    save(result, tmp_path / "report.html")
    (tmp_path / "onlooker.html").write_text(ONLOOKER)
    asked = []

    class Handler(SimpleHTTPRequestHandler):
        def __init__(self, *arguments):
            super().__init__(*arguments, directory=tmp_path)

        def log_request(self, *_):
            asked.append(self.path)

    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        f"--user-data-dir={tmp_path / 'profile'}",
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/onlooker.html"
        done = subprocess.run([chromium, *flags, "--dump-dom", address], capture_output=True, timeout=120)
        server.shutdown()
    seen = json.loads(html.unescape(re.search(r'<pre id="seen">(.*?)</pre>', done.stdout.decode(), re.S)[1]))

    assert len(seen["pictures"]) >= 2
    assert min(seen["pictures"]) > 200
    assert asked == ["/onlooker.html", "/report.html"]
    assert (seen["fetched"], set(seen["links"])) == ([], {"data:"})
    assert seen["bold"] == 0
    for part in ("<b>cap</b>", result.summary[0], "exponential with mean 1", "price", "Error", "ipopt"):
        assert part in seen["text"]


def test_a_result_of_format_1_still_loads():
    """The stored file is never regenerated: it stands for those that users keep."""
    path = Path(__file__).parents[1] / "stored" / "result-1.json"
    result, stored = load_result(path), json.loads(path.read_text())
    now = result.to_dict()
    now["solver"] = {key: now["solver"][key] for key in stored["solver"]}
    assert {key: now[key] for key in stored} == stored
    assert result.curve["excess_of_loss"][0] == float("inf")
    assert "no cover" in str(result)


@pytest.mark.parametrize("content", [b"", b"[1]", b"{}", b"\xff\xfe\x00"])
def test_other_files_are_not_results(tmp_path, content):
    (tmp_path / "a.json").write_bytes(content)
    with pytest.raises(InputError):
        load_result(tmp_path / "a.json")
