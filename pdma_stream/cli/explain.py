"""`pdma explain`."""

import os
from typing import Annotated
from urllib.parse import quote

import typer

from pdma_stream import options
from pdma_stream.cli.client import AsJson, Client, print_json
from pdma_stream.errors import InputError, PdmaError, quoted
from pdma_stream.views.explanation import explanation


def explain(
    user: Annotated[str, typer.Argument(metavar="USER", help="The user's id.")],
    http: options.HttpAddress = options.DEFAULT_HTTP,
    history: Annotated[
        bool, typer.Option("--history", help="Add its last commands, with their reasons and answers.")
    ] = False,
    as_json: AsJson = False,
    config: options.ConfigFile = None,
    assignments: options.Assignments = None,
) -> None:
    """Say where a user's service is, what its delay is made of, and why it has moved or has not."""
    if not user:
        raise InputError("USER is empty")
    view = Client(http, config, assignments).get(
        f"/v1/users/{quote(os.fsencode(user), safe='')}{'?history' if history else ''}",
        "held_by",
        if_unknown=f"the service at {http} does not know the user {quoted(user)}",
    )
    if history and "history" not in view:
        raise PdmaError(f"the worker at {http} is of an earlier release, which gives no history")
    if as_json:
        print_json(view)
    else:
        print("\n".join(explanation(view)))
