"""Asks a worker's `/v1`. `http.client` knows no proxies or redirects, so the token goes nowhere else."""

import os
from contextlib import closing, suppress
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Annotated, Any

import orjson
import typer

from pdma_stream import options
from pdma_stream.errors import InputError, PdmaError
from pdma_stream.settings.service import read_secret

TIMEOUT_S = 30

AsJson = Annotated[bool, typer.Option("--json", help="Print the service's answer as JSON.")]


class Client:
    def __init__(self, address: str, config: Path | None, assignments: list[str] | None) -> None:
        self._address = address
        self._host, self._port = options.parse_http(address)
        api = options.settings_from(config, assignments).api
        self._token = read_secret(api.token, api.token_file)
        if self._token and not self._token.isprintable():
            raise InputError(f"{api.token_file or 'PDMA_API_TOKEN'}: the token must be one line of text")

    def get(self, path: str, key: str, if_unknown: str | None = None) -> dict[str, Any]:
        """The answer, which is ours if it has this key. `if_unknown` is the error for the service's 404."""
        status, answer = self._request(path)
        if status == HTTPStatus.OK and key in answer:
            return answer
        if "error" in answer:
            if status == HTTPStatus.NOT_FOUND and if_unknown:
                raise InputError(if_unknown)
            if status == HTTPStatus.UNAUTHORIZED:
                cause = "refuses this token" if self._token else "needs a token"
                raise PdmaError(f"the service at {self._address} {cause} (PDMA_API_TOKEN or api.token_file)")
            if status == HTTPStatus.SERVICE_UNAVAILABLE:
                raise PdmaError(f"{self._address}: {answer['error']}")
        raise PdmaError(f"{self._address} does not answer as `pdma serve` does (HTTP {status})")

    def _request(self, path: str) -> tuple[int, dict[str, Any]]:
        headers = {"Authorization": b"Bearer " + os.fsencode(self._token)} if self._token else {}
        try:
            with closing(HTTPConnection(self._host, self._port, timeout=TIMEOUT_S)) as connection:
                connection.request("GET", path, headers=headers)
                response = connection.getresponse()
                body = response.read()
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise PdmaError(f"cannot reach the service at {self._address} (--http): {cause}") from None
        except HTTPException:
            raise PdmaError(f"{self._address} does not answer in HTTP") from None
        with suppress(orjson.JSONDecodeError):
            if isinstance(answer := orjson.loads(body), dict):
                return response.status, answer
        return response.status, {}


def print_json(answer: dict[str, Any]) -> None:
    print(orjson.dumps(answer, option=orjson.OPT_INDENT_2).decode())
