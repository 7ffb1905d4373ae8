"""The read-only HTTP interface."""

import hmac
import os
import time
from operator import itemgetter
from typing import Any
from urllib.parse import quote

import orjson
from aiohttp import web
from aiohttp.typedefs import Handler

from pdma_stream.errors import quoted
from pdma_stream.service.api import metrics
from pdma_stream.service.api.findings import findings_of
from pdma_stream.service.api.history import History
from pdma_stream.service.api.page.document import document
from pdma_stream.service.api.page.overview import Overview, part_of
from pdma_stream.service.api.page.servers import MOST_SERVICES, services_on
from pdma_stream.service.api.peers import ask_peers
from pdma_stream.service.api.problems import Finding, Onsets, Problem, as_fields, joined
from pdma_stream.service.api.user_view import user_view
from pdma_stream.service.setup import Setup
from pdma_stream.service.worker.member import Worker
from pdma_stream.service.worker.ownership import BROKER_TROUBLE, Ownership
from pdma_stream.settings.totals import totals
from pdma_stream.version import version
from pdma_stream.views.explanation import facts, heading
from pdma_stream.wire.http import METRICS_TYPE
from pdma_stream.wire.refusals import as_refusal

_IS_FROM_PEER = "own-regions"
_LONGEST_QUOTED_ID = 200
_UNNAMED_VERSION = "0.1.0"
"""That of every worker that does not give its own."""


class Routes:
    def __init__(self, setup: Setup, token: str | None) -> None:
        self._setup, self._token = setup, token
        self._overview = Overview(setup.configuration.stations, setup.settings)
        self._onsets, self._history = Onsets(), History(setup)
        self.worker: Worker | None = None
        """None until Kafka has been reached."""

    def application(self) -> web.Application:
        application = web.Application()
        application.router.add_get("/", self.page)
        application.router.add_get("/healthz", self.health)
        application.router.add_get("/readyz", self.readiness)
        application.router.add_get("/metrics", self.metrics)
        application.router.add_get("/v1/servers", self._guarded(self.servers))
        application.router.add_get("/v1/users/{id:(?s:.+)}", self._guarded(self.user))
        application.router.add_get("/page/overview", self._guarded(self.overview))
        application.router.add_get("/page/explanation", self._guarded(self.explanation))
        application.router.add_get("/page/services", self._guarded(self.services))
        return application

    async def page(self, request: web.Request) -> web.Response:
        """Holds no data, and so needs no token."""
        body, headers = document()
        return web.Response(text=body, content_type="text/html", headers=headers)

    async def overview(self, request: web.Request) -> web.Response:
        parts = await self._ask_peers(request)
        if self.worker and self.worker.table.is_recovered:
            for ownership in self.worker.owned():
                servers = self.worker.table.entries(ownership.number)
                problems = self._own_problems() + self._problems_of(ownership)
                parts[ownership.name] = part_of(servers, ownership.status.history, problems)
        if _IS_FROM_PEER in request.query:
            return _json(parts)
        missing = self._missing(parts)
        return _json(self._overview.of(parts, self._all_problems(parts, missing), missing, request.query))

    async def services(self, request: web.Request) -> web.Response:
        """The users whose services are on one server. Any region may have some."""
        server = request.query.get("server", "")
        answers = await self._ask_peers(request, query=f"&server={quote(server, safe='')}")
        for ownership in self._owned():
            if ownership.region and (state := ownership.region.last_finished().state):
                answers[ownership.name] = services_on(state, server)
        if _IS_FROM_PEER in request.query:
            return _json(answers)
        return _json(
            {"users": sorted({user for users in answers.values() for user in users})[:MOST_SERVICES]}
        )

    async def explanation(self, request: web.Request) -> web.Response:
        """The id is in the query, since a browser would take `..` out of a path."""
        user = request.query.get("user", "")
        answers = await self._ask_peers(request, f"/v1/users/{quote(user, safe='')}") if user else {}
        answers |= self._views_by_region(user)
        if view := _newest(answers):
            return _json({"heading": heading(view), "facts": list(facts(view))})
        return self._no_user(answers, f"no tick has seen the user {quoted(user, _LONGEST_QUOTED_ID)}")

    async def health(self, request: web.Request) -> web.Response:
        """Says nothing of the broker: restarting a worker would not bring that back."""
        return web.Response(text="ok\n")

    async def readiness(self, request: web.Request) -> web.Response:
        worker = self.worker
        if worker and worker.is_ready:
            return web.Response(text="\n".join(["ready", *worker.problems().values(), ""]))
        return web.Response(
            text="\n".join(["not ready", *(worker.problems().values() if worker else ()), ""]), status=503
        )

    async def metrics(self, request: web.Request) -> web.Response:
        families, worker = [metrics.of_problems(self._own_problems())], self.worker
        for ownership in self._owned():
            families += metrics.of_region(ownership)
            families.append(metrics.of_problems(self._problems_of(ownership), ownership.name))
            if self._setup.settings.metrics.per_server and worker and worker.table.is_recovered:
                families += metrics.of_servers(worker.table.entries(ownership.number))
        families.append(metrics.of_routes(worker.routes.unwritten if worker else 0))
        body = metrics.render(families, bool(worker and worker.is_ready), len(self._setup.regions))
        return web.Response(body=body, headers={"Content-Type": METRICS_TYPE})

    async def servers(self, request: web.Request) -> web.Response:
        answers = await self._ask_peers(request) | self._servers_by_region()
        if _IS_FROM_PEER in request.query:
            return _json(answers)
        if not answers:
            return self._unanswered(answers)
        names = sorted(answers)
        servers = [server for name in names for server in answers[name]["servers"]]
        unready = self._missing({name: each for name, each in answers.items() if not each.get("catching_up")})
        return _json(
            {
                **as_fields(self._all_problems(answers, unready)),
                "version": version(),
                "region_versions": {name: answers[name].get("version", _UNNAMED_VERSION) for name in names},
                "ticks": [answers[name]["tick"] for name in names if answers[name]["tick"]],
                "servers": sorted(servers, key=itemgetter("id")),
                "totals": totals(self._setup.settings, len(self._setup.regions)),
                "missing_regions": self._missing(answers),
                "catching_up": [
                    _age(n, answers[n]["servers"]) for n in names if answers[n].get("catching_up")
                ],
            }
        )

    def _servers_by_region(self) -> dict[str, Any]:
        answers: dict[str, Any] = {}
        if not (self.worker and self.worker.table.is_recovered):
            return answers
        for ownership in self.worker.assigned():
            entries, problems = self.worker.table.entries(ownership.number), self._own_problems()
            answer = {"tick": None, "servers": entries, "version": version()}
            if ownership.is_ready:
                tick = ownership.status.last_tick
                problems += self._problems_of(ownership)
                answers[ownership.name] = answer | {"tick": tick and vars(tick)} | as_fields(problems)
            elif entries:
                answers[ownership.name] = answer | {"catching_up": True} | as_fields(problems)
        return answers

    async def user(self, request: web.Request) -> web.Response:
        answers = await self._ask_peers(request) | self._views_by_region(request.match_info["id"])
        if _IS_FROM_PEER in request.query:
            return _json(answers)
        if not (view := _newest(answers)):
            return self._no_user(answers, "no tick has seen this user")
        if "history" in request.query:
            try:
                view |= await self._history.of(view["user"])
            except BROKER_TROUBLE as error:
                return _json({"error": f"the history cannot be read: {as_refusal(error) or error}"}, 503)
        return _json(view)

    def _views_by_region(self, user: str) -> dict[str, Any]:
        views = {}
        for ownership in self._owned():
            if ownership.region and (region := ownership.region.last_finished()).state:
                views[ownership.name] = None if user in region.awaited else user_view(region.state, user)
        return views

    def _no_user(self, answers: dict[str, Any], error: str) -> web.Response:
        if self._missing(answers):
            return self._unanswered(answers)
        return _json({"error": error}, 404)

    def _owned(self) -> list[Ownership]:
        return self.worker.owned() if self.worker else []

    def _own_problems(self) -> list[Problem]:
        found = self.worker.problems() if self.worker else {}
        return self._onsets.problems("the worker", (Finding(*each) for each in found.items()))

    def _problems_of(self, ownership: Ownership) -> list[Problem]:
        findings = findings_of(ownership, self._setup.settings.clock.allowance_s)
        return self._onsets.problems(ownership.name, findings, ownership.name)

    def _all_problems(self, answers: dict[str, Any], unready: list[str]) -> list[Problem]:
        text = f"no answer from {', '.join(unready)}: a worker is joining, recovering or out of reach"
        unanswered = self._onsets.problems("the peers", [Finding("no_answer", text)] if unready else [])
        return joined(self._own_problems() + unanswered, (answers[name] for name in sorted(answers)))

    async def _ask_peers(
        self, request: web.Request, raw_path: str | None = None, query: str = ""
    ) -> dict[str, Any]:
        """The other workers' answers, by region."""
        if _IS_FROM_PEER in request.query or not self.worker:
            return {}
        return await ask_peers(
            self.worker.peers(), raw_path or request.rel_url.raw_path, _IS_FROM_PEER + query, self._token
        )

    def _missing(self, answers: dict[str, Any]) -> list[str]:
        return [name for name in self._setup.regions if name not in answers]

    def _unanswered(self, answers: dict[str, Any]) -> web.Response:
        names = ", ".join(self._missing(answers))
        cause = (
            "; ".join(each["text"] for each in self._own_problems())
            or "a worker is joining, recovering or out of reach; try again"
        )
        return _json({"error": f"no answer from {names}: {cause}"}, 503)

    def _guarded(self, handler: Handler) -> Handler:
        async def guarded(request: web.Request) -> web.StreamResponse:
            scheme, _, given = request.headers.get("Authorization", "").partition(" ")
            if self._token and not (
                scheme.lower() == "bearer"
                and hmac.compare_digest(os.fsencode(given), os.fsencode(self._token))
            ):
                refusal = _json({"error": "a valid bearer token is needed (api.token)"}, 401)
                refusal.headers["WWW-Authenticate"] = "Bearer"
                return refusal
            return await handler(request)

        return guarded


def _newest(views_by_region: dict[str, Any]) -> dict[str, Any] | None:
    views: list[dict[str, Any]] = [view for view in views_by_region.values() if view]
    return max(views, key=lambda view: (view["last_position_time"] or 0, view["time"] or 0), default=None)


def _age(region: str, servers: list[dict[str, Any]]) -> dict[str, Any]:
    """The time and the age of the oldest entry in a region's server table."""
    oldest = min((server["time"] for server in servers if server["time"] is not None), default=None)
    return {
        "region": region,
        "time": oldest,
        "age_s": None if oldest is None else round(time.time() - oldest),
    }


def _json(content: object, status: int = 200) -> web.Response:
    return web.Response(body=orjson.dumps(content), status=status, content_type="application/json")
