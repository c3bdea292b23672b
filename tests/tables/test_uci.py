"""The real download code, against a stand-in for the UCI repository on loopback."""

import json
import re
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pandas as pd
import pytest
import statsmodels.api as sm
import ucimlrepo.fetch
from helpers import UCI_MIRROR, model_and_fit, needs_uci

from misspec import InputError
from misspec.tables import uci

MADE_UP = "acid,quality,color\n0.5,3,red\n1.25,4,white\n0.1,6,white\n"
WHITE = pd.DataFrame({"acid": [1.25, 0.1], "quality": [4.0, 6.0]})
WINE = replace(uci.DATASETS["wine"], shape=WHITE.shape, fingerprint=uci.fingerprint(WHITE))


class StandIn(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests += 1
        fault = server.faults.pop(0) if server.faults else None
        if fault == "hang":
            server.finished.wait(20)
        elif fault == "error":
            self.send_error(503)
        else:
            data = {
                "uci_id": 1,
                "name": "x",
                "data_url": f"{server.address}/data.csv",
                "variables": [],
                "additional_info": None,
                "intro_paper": None,
            }
            is_api = self.path.startswith("/api")
            self.send_response(200)
            self.end_headers()
            self.wfile.write(
                (json.dumps({"status": 200, "data": data}) if is_api else server.csv).encode()
            )

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), StandIn) as server:
        server.address = f"http://127.0.0.1:{server.server_port}"
        server.csv, server.faults, server.requests = MADE_UP, [], 0
        server.finished = threading.Event()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(ucimlrepo.fetch, "API_BASE_URL", f"{server.address}/api")
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.finished.set()
        server.shutdown()


def test_download_cache_and_mirror_give_the_same_table(server, tmp_path):
    pd.testing.assert_frame_equal(uci.fetch_uci(WINE, None, tmp_path), WHITE)
    pd.testing.assert_frame_equal(uci.fetch_uci(WINE, None, tmp_path), WHITE)
    pd.testing.assert_frame_equal(uci.fetch_uci(WINE, tmp_path, tmp_path / "unused"), WHITE)
    assert server.requests == 2


def test_errors_and_time_outs_are_retried(server, tmp_path):
    server.faults = ["error", None, "hang"]
    pd.testing.assert_frame_equal(uci.fetch_uci(WINE, None, tmp_path, timeout=1), WHITE)
    assert server.requests >= 5


def test_a_failed_download_says_what_to_do(server, tmp_path):
    server.faults = ["error"] * 2
    with pytest.raises(InputError, match=r"(?s)503.*wine-quality.csv.*uci_mirror=FOLDER"):
        uci.fetch_uci(WINE, None, tmp_path, timeout=1, retries=1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.25", "1.26", "values differ"),
        ("red", "white", "rows and columns"),
        ("color", "hue", "no column"),
    ],
)
def test_wrong_content_is_refused_and_not_cached(old, new, message, server, tmp_path):
    server.csv = MADE_UP.replace(old, new)
    with pytest.raises(InputError, match=message):
        uci.fetch_uci(WINE, None, tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_damaged_cache_is_replaced(server, tmp_path):
    (tmp_path / WINE.filename).write_text(MADE_UP[:25])
    pd.testing.assert_frame_equal(uci.fetch_uci(WINE, None, tmp_path), WHITE)


@needs_uci
@pytest.mark.parametrize("name", uci.DATASETS)
def test_the_real_files_come_the_same_both_ways(name, server, tmp_path):
    dataset = uci.DATASETS[name]
    text = (UCI_MIRROR / dataset.filename).read_text("utf-8-sig")
    server.csv = (
        text.replace(";", ",").replace("\t", "").replace("Marital status", "Marital Status")
    )
    server.csv = re.sub(r"\d+\.\d{9,}", lambda number: f"{float(number[0]):.10g}", server.csv)
    pd.testing.assert_frame_equal(
        uci.fetch_uci(dataset, None, tmp_path),
        uci.fetch_uci(dataset, UCI_MIRROR, tmp_path),
        check_exact=True,
    )


@needs_uci
def test_the_real_fits_match_the_known_figures(tmp_path):
    wine, students = (uci.fetch_uci(d, UCI_MIRROR, tmp_path) for d in uci.DATASETS.values())
    residual = model_and_fit("quality ~ .", wine)[1].moments.residual
    assert 1 - residual.var() / wine.quality.var(ddof=0) == pytest.approx(0.281870, abs=1e-6)
    theta = model_and_fit("dropout ~ .", students, family="probit")[1].theta
    probit = sm.Probit(students.dropout, sm.add_constant(students.drop(columns="dropout")))
    assert students.dropout.sum() == 1421
    assert probit.loglike(list(theta.values())) == pytest.approx(-1377.7805, abs=1e-4)
