"""The webhook's answers."""

import gzip
import json
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor

from pdma_stream.demo.ports import LOOPBACK, free_port
from tests.support.bridge import Bridge, request
from tests.support.service import wait_for

T = 1717434005
TOKEN = "t0ken-of-the-hook"
BEARER = {"Authorization": f"Bearer {TOKEN}"}


def hook(listen, **more):
    fields = {"time": "t", "user": 'u || $headers."x-user" || $headers.authorization', "station": "s"}
    return {"kind": "webhook", "listen": listen, "to": "positions", "each": "@", "fields": fields} | more


def fix(user):
    return {"t": T, "u": user, "s": "s1"}


def test_each_answer_says_what_became_of_the_request(deployment):
    listen = f"{LOOPBACK}:{free_port()}"
    url = f"http://{listen}/"
    sources = hook(listen, token_env="TOKEN", max_bytes=2000), hook(listen, path="/open")
    bridge = Bridge(deployment, *sources, variables={"TOKEN": TOKEN}).ready()
    basic = {"Authorization": f"Basic {b64encode(f'anyone:{TOKEN}'.encode()).decode()}"}
    zipped = BEARER | {"Content-Encoding": "gzip"}
    requests = [
        (204, url, fix("bearer"), BEARER),
        (204, url, fix("basic"), basic),
        (204, f"{url}?token={TOKEN}", fix("query"), {}),
        (204, url, gzip.compress(json.dumps(fix("zipped")).encode()), zipped),
        (204, f"{url}open", fix(None), {"X-User": "header"}),
        (200, url, [fix("half"), {}], BEARER),
        (401, url, fix("x"), {}),
        (401, url, fix("x"), {"Authorization": f"Bearer {TOKEN}é"}),
        (401, url, fix("x"), {"Authorization": "Basic é"}),
        (401, f"{url}open", fix("x"), {"Origin": "http://page.example"}),
        (400, url, b"{", BEARER),
        (400, url, fix(None), BEARER),  # No expression can reach the token.
        (413, url, b" " * 2001, BEARER),
        (413, url, gzip.compress(b" " * 10**6), zipped),
        (404, f"{url}other", fix("x"), BEARER),
        (405, url, None, BEARER),
    ]
    assert [request(*rest)[0] for _, *rest in requests] == [status for status, *_ in requests]
    users = [event["user"] for event in deployment.messages("positions")]
    assert users == ["bearer", "basic", "query", "zipped", "header", "half"]

    with ThreadPoolExecutor(20) as pool:
        assert set(pool.map(lambda n: request(url, fix(f"u{n}"), BEARER)[0], range(200))) == {204}
    assert len(deployment.messages("positions")) == 206
    assert bridge.count("refused_requests", status="401") == 4
    assert bridge.terminate() == 0
    assert TOKEN not in bridge.log


def test_a_dry_run_shows_a_request_and_does_not_accept_it(deployment):
    listen = f"{LOOPBACK}:{free_port()}"
    bridge = Bridge(deployment, hook(listen), flags=["--dry-run", "--limit=1", "--wait=240"])
    assert wait_for(lambda: request(f"http://{listen}", fix("van"))[0], "the webhook") == 503
    assert bridge.wait() == 0
    assert '"key": "van"' in bridge.log
    assert deployment.messages("positions") == []
