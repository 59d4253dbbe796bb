"""Carry the stand-in's answers over HTTP, on loopback only."""

from __future__ import annotations

import contextlib
import json
import socketserver
import sys
import threading
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from ._request import VERSION, HttpError
from ._service import LostReplyError, Service


class Server(socketserver.ThreadingTCPServer):
    """Serves a `Service` from a background thread until `close`."""

    daemon_threads = True
    # On Windows this option would let two servers share a port.
    allow_reuse_address = sys.platform != "win32"

    def __init__(self, service: Service, port: int) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        self.service, self.closing = service, threading.Event()
        self.url = f"http://127.0.0.1:{self.server_address[1]}/{VERSION}"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def close(self) -> None:
        """Stop serving and free the port."""
        self.closing.set()
        self.shutdown()
        self.server_close()
        self.service.close()


class _Handler(BaseHTTPRequestHandler):
    server: Server
    disable_nagle_algorithm = True

    def handle(self) -> None:
        # A client that was killed or gave up is part of a rehearsal.
        with contextlib.suppress(ConnectionError):
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """Keep requests out of the user's output."""

    def _serve(self) -> None:
        url, key = urlsplit(self.path), self.headers.get("Authorization", "")
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        query = dict(parse_qsl(url.query))
        try:
            reply = self.server.service.answer(self.command, url.path, query, key, body)
        except HttpError as error:
            self._fail(error)
        except LostReplyError as lost:
            self.server.closing.wait(lost.delay)
            if lost.status is not None:
                self._fail(HttpError(lost.status, "The reply was lost on its way."))
        else:
            self._send(201 if self.command == "POST" else 200, reply)

    do_GET = do_POST = do_PUT = do_DELETE = _serve

    def _fail(self, error: HttpError) -> None:
        kind = self.responses.get(error.status, ("Error",))[0]
        reply = {"statusCode": error.status, "error": kind, "message": str(error)}
        self._send(error.status, reply, error.retry_after)

    def _send(self, status: int, reply: object, retry_after: float | None = None) -> None:
        content = json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(content)))
        if retry_after is not None:
            self.send_header("Retry-After", f"{retry_after:g}")
        self.end_headers()
        self.wfile.write(content)
