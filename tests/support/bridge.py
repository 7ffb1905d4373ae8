"""`pdma-bridge`, as a process and in this one."""

import json
import sys
import urllib.error
import urllib.request

from pdma_producers.bridge.cli import main
from pdma_stream.demo.ports import LOOPBACK, free_port
from tests.support.command import _run
from tests.support.service import Program, Worker, wait_for


def write_config(folder, *sources):
    path = folder / "bridge.toml"
    tables = ("".join(f"{key} = {_toml(value)}\n" for key, value in source.items()) for source in sources)
    path.write_text("".join(f"[[source]]\n{table}\n" for table in tables))
    return path


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {_toml(each)}" for key, each in value.items()) + "}"
    return json.dumps(value)


def pdma_bridge(*arguments, **variables):
    return _run(main, arguments, variables)


def shown_events(outcome):
    """Those that a dry run printed."""
    return [json.loads(line)["value"] for line in outcome.stdout.splitlines()]


def try_sample(folder, source, sample, *flags):
    """A dry run on a file, or on a JSON value."""
    if isinstance(sample, dict | list):
        (folder / "sample.json").write_text(json.dumps(sample))
        sample = folder / "sample.json"
    return pdma_bridge(write_config(folder, source), "--dry-run", "--sample", sample, *flags)


def request(url, body=None, headers=None):
    """A POST if there is a body, which is bytes or a JSON value. The status is None if nothing answers."""
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(urllib.request.Request(url, data, headers or {}), timeout=60) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return None, ""


class Bridge(Worker):
    """It is killed when its deployment closes."""

    def __init__(self, deployment, *sources, flags=(), variables=None):
        self.http = f"{LOOPBACK}:{free_port()}"
        folder = deployment.folder / f"bridge-{self.http.partition(':')[2]}"
        folder.mkdir(exist_ok=True)
        command = [sys.executable, "-m", "pdma_producers.bridge", write_config(folder, *sources), *flags]
        command += ["--broker", deployment.broker, "--prefix", deployment.prefix, "--http", self.http]
        Program.__init__(self, command, folder / "bridge.log", variables)
        deployment.callback(self.kill)

    def count(self, name, **labels):
        assert self.process.poll() is None, self.log
        return self.metric(f"pdma_bridge_{name}_total", **labels) or 0

    def await_count(self, name, least, **labels):
        try:
            wait_for(lambda: self.count(name, **labels) >= least, f"{least} {name} {labels}")
        except TimeoutError as error:
            error.add_note(self.log[-3000:])
            raise
