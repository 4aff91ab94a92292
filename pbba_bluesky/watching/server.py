"""The watch page's web server.

It has a thread of its own, and only reads values that the plan has already made. The plan never
waits for it, so a closed or stalled browser cannot affect a run.

It listens on loopback. Its address holds a secret, without which other users of the computer get
nothing. It takes a command only if the browser says that our own page has sent it.
"""

import asyncio
import secrets
import socket
import threading
import time
from typing import Any

import uvicorn
from bluesky import RunEngine
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route

from pbba_bluesky.records.report.page import render, script_of

from .engine_control import EngineControl
from .state import RunState
from .view import parts_of, version_of

_HOST = "127.0.0.1"
# Each reply is held back, and the page asks again at once: a browser slows a hidden tab's timers.
_REPLY_AFTER_S = 0.3
_PATIENCE_S = 3.0  # for an open page to take the report, before the server closes
_HEADERS = [
    ("Cache-Control", "no-store"),
    ("Referrer-Policy", "same-origin"),
    ("Content-Security-Policy", "frame-ancestors 'self'"),
]


class WatchPage:
    """Serves a page that follows a RunEngine's runs, until `close` or the end of the program.

    Attributes
    ----------
    url
        The address to open in a browser on this computer.
    """

    def __init__(self, engine: RunEngine, state: RunState, machine: str, is_live: bool) -> None:
        self._engine, self._state, self._control = engine, state, EngineControl(engine, state)
        self._machine, self._is_live = machine, is_live
        self._parts, self._drawing = ("", ""), threading.Lock()  # their version, and their HTML
        self._report = ("", "")  # a run's uid, and its page; empty if it has none
        self._has_sent_ending, self._asked_at = threading.Event(), -_PATIENCE_S
        secret, listener = secrets.token_urlsafe(12), socket.create_server((_HOST, 0))
        self.url = f"http://{_HOST}:{listener.getsockname()[1]}/{secret}/"
        routes = [
            Route("/", self._page),
            Route("/state", self._news),
            Route("/report", self._report_page),
            Route("/{command}", self._command, methods=["POST"]),
        ]
        application = Starlette(
            routes=[Mount(f"/{secret}", routes=routes)],
            middleware=[Middleware(TrustedHostMiddleware, allowed_hosts=[_HOST, "localhost"])],
        )
        config = uvicorn.Config(
            application,
            loop="asyncio",
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            headers=_HEADERS,
            timeout_graceful_shutdown=1,
        )
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(
            target=self._server.run, args=([listener],), name="pbba watch page", daemon=True
        )
        self._thread.start()

    def end_with(self, report: str) -> None:
        """Show this page as the report of the latest run."""
        self._has_sent_ending.clear()
        self._report = self._state.start.get("uid", ""), report

    def end_without_report(self) -> None:
        """Say that the latest run measured nothing, unless it has a report."""
        if self._report[0] != self._state.start.get("uid", ""):
            self.end_with("")

    def close(self) -> None:
        """Stop serving. A page that is open first gets a moment to take the report."""
        if self._report[0] and time.monotonic() - self._asked_at < _PATIENCE_S:
            self._has_sent_ending.wait(_PATIENCE_S)
        self._server.should_exit = True
        self._thread.join(_PATIENCE_S)

    def _page(self, request: Request) -> Response:
        script = script_of("records/report/pointing.js", "watching/page.js")
        return HTMLResponse(
            render("watching/page.html", machine=self._machine, is_live=self._is_live, **script)
        )

    async def _news(self, request: Request) -> Response:
        """Reply with the run's state, and with its figures unless the page has this version."""
        self._asked_at = time.monotonic()
        await asyncio.sleep(_REPLY_AFTER_S)
        version, parts = await run_in_threadpool(self._latest_parts)
        news = self._status() | {"version": version}
        if version != request.query_params.get("version"):
            news["parts"] = parts
        if news["has_ended"] and not news["has_report"]:
            self._has_sent_ending.set()
        return JSONResponse(news)

    def _report_page(self, request: Request) -> Response:
        self._has_sent_ending.set()
        return HTMLResponse(self._report[1])

    def _command(self, request: Request) -> Response:
        if request.headers.get("origin") != f"http://{request.headers['host']}":
            return PlainTextResponse("Only the watch page itself may send commands.", 403)
        command, uid = request.path_params["command"], request.query_params.get("run", "")
        if not self._control.carry_out(command, uid):
            return PlainTextResponse("That command does not apply to the run as it is now.", 409)
        return Response(status_code=204)

    def _latest_parts(self) -> tuple[str, str]:
        """Return the version and the HTML of the figures, which are drawn once for all browsers."""
        with self._drawing:
            if (version := version_of(self._state)) != self._parts[0]:
                self._parts = version, parts_of(self._state) if version else ""
            return self._parts

    def _status(self) -> dict[str, Any]:
        state, (reported_uid, report) = self._state, self._report
        uid, timing = state.start.get("uid", ""), state.timing
        has_ended = bool(uid) and uid == reported_uid
        return {
            "run": uid,
            "comment": str(state.start.get("comment", "")),
            "activity": self._activity(has_ended, bool(report)),
            "time": str(timing) if state.is_open else "",
            "fraction": timing.fraction if state.is_open else 0,
            "is_paused": self._control.is_paused or self._engine.state == "paused",
            "commands": self._control.commands,
            "has_ended": has_ended,
            "has_report": has_ended and bool(report),
        }

    def _activity(self, has_ended: bool, has_report: bool) -> str:
        state = self._state
        if not state.start:
            return "Waiting for a run to be started at the terminal"
        if has_ended and not has_report:
            return "The run has ended before it measured anything. The terminal says why"
        if not state.is_open:
            return "The run has ended" if has_ended else "Writing the report"
        if self._engine.state == "paused":
            return "Paused at the terminal. Resume or stop it there"
        if self._control.is_paused:
            return "Paused. The modulation comes off, and the steering stays"
        return state.progress.activity if state.run else "Starting"
