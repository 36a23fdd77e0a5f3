"""The page's server, on Tornado. It listens on loopback, and answers only its own page, with its key."""

import asyncio
import json
import logging
import secrets
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from importlib.resources import files
from typing import Any

from pydantic import TypeAdapter, ValidationError
from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application, Finish, RequestHandler

from codesign.data import csv_chunks
from codesign.design.document import MAX_BYTES
from codesign.errors import InputError, ToolError
from codesign.watch.console import ORDERS, Console
from codesign.watch.view import layout, view

LOOPBACK = "127.0.0.1"

_FILES = {
    "": "text/html",
    "page.css": "text/css",
    "page.js": "text/javascript",
    "plots.js": "text/javascript",
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
#: The largest request is a model file, each of whose bytes may be escaped in JSON.
_MAX_BODY_BYTES = 8 * MAX_BYTES


class _Guarded(RequestHandler):
    """Every request passes `prepare`, even one for a page that does not exist."""

    def initialize(self, console: Console, key: str) -> None:
        self.console, self.key = console, key

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def compute_etag(self) -> None:
        """Nothing is cached, so nothing need be hashed."""

    def prepare(self) -> None:
        request = self.request
        origin, site = (request.headers.get(name) for name in ("Origin", "Sec-Fetch-Site"))
        # A link to the page may be followed from anywhere, since it needs the key and changes nothing.
        is_link = request.path == "/" and request.headers.get("Sec-Fetch-Dest") == "document"
        # Any other host is a name that someone has pointed at loopback. The port may be a tunnel's.
        is_own = request.host_name in (LOOPBACK, "localhost") and origin in (None, f"http://{request.host}")
        if not is_own or not (is_link or site in (None, "none", "same-origin")):
            self.refuse(403, "Requests from other pages are refused.")
        if not secrets.compare_digest(request.query_arguments.get("key", [b""])[0], self.key.encode()):
            self.refuse(403, "Open the whole address that 'board watch' printed, with its key.")

    def refuse(self, status: int, text: str) -> None:
        self.set_status(status)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        raise Finish(text.encode(errors="replace"))


class _File(_Guarded):
    def get(self, name: str) -> None:
        if name not in _FILES:
            self.refuse(404, "There is no such page.")
        text = (files("codesign.watch") / "templates" / (name or "page.html")).read_text(encoding="utf-8")
        self.set_header("Content-Type", f"{_FILES[name]}; charset=utf-8")
        self.write(text.replace("{key}", self.key) if not name else text)


class _Layout(_Guarded):
    def get(self) -> None:
        self.write(layout(self.console))


class _View(_Guarded):
    def get(self) -> None:
        self.write(view(self.console))


class _Trace(_Guarded):
    def get(self) -> None:
        panel = self.console.look()
        history = panel.history if panel.paused is None else panel.paused
        self.set_header("Content-Type", "text/csv; charset=utf-8")
        self.set_header("Content-Disposition", 'attachment; filename="trace.csv"')
        self.write("".join(csv_chunks(history.columns())))


class _Stop(_Guarded):
    async def post(self) -> None:
        await asyncio.to_thread(self.console.stop)
        self.write({"stops": self.console.stops})


class _Order(_Guarded):
    def post(self, name: str) -> None:
        if name not in ORDERS:
            self.refuse(404, "There is no such order.")
        try:
            body = json.loads(self.request.body)
            value = TypeAdapter(ORDERS[name]).validate_python(body["value"])
            self.console.order(name, value, body["stops"], str(body.get("sender", "")))
        except InputError as error:
            self.refuse(409, str(error))
        except (ValidationError, ValueError, KeyError, TypeError):
            self.refuse(400, "An order is a JSON object with a 'value' of its own type, and 'stops'.")
        self.set_status(202)


@contextmanager
def serving(console: Console, port: int = 0) -> Iterator[str]:
    """Serve the page from a thread, and give its address. With port 0, any free one is taken."""
    try:
        sockets = bind_sockets(port, LOOPBACK)
    except OSError as error:
        raise ToolError(
            f"cannot listen on port {port}: {error.strerror}; give another --http-port, or leave it out"
        ) from None
    key = secrets.token_urlsafe(24)
    routes = {"/layout": _Layout, "/view": _View, r"/trace\.csv": _Trace, "/stop": _Stop}
    routes |= {r"/order/(\w+)": _Order, "/(.*)": _File}
    handlers: Any = [(path, handler, {"console": console, "key": key}) for path, handler in routes.items()]
    logging.getLogger("tornado.general").setLevel(logging.ERROR)  # Its warnings quote the key.
    closing: Future[None] = Future()

    async def serve() -> None:
        application = Application(handlers, log_function=lambda handler: None)
        server = HTTPServer(application, max_body_size=_MAX_BODY_BYTES)
        server.add_sockets(sockets)
        await asyncio.wrap_future(closing)
        server.stop()
        await server.close_all_connections()

    address = f"http://{LOOPBACK}:{sockets[0].getsockname()[1]}/?key={key}"
    thread = threading.Thread(target=lambda: asyncio.run(serve()), name="watch server", daemon=True)
    thread.start()
    try:
        yield address
    finally:
        closing.set_result(None)
        thread.join()
