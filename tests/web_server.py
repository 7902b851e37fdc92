"""A real HTTP server on loopback, with range requests and faults to order."""

import os
import re
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import unquote


class Seen(NamedTuple):
    method: str
    path: str
    query: str
    start: int | None
    headers: dict


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *arguments):
        pass

    def do_GET(self):
        server, (path, _, query) = self.server, self.path.partition("?")
        span = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")) if server.has_ranges else None
        seen = Seen(self.command, unquote(path), query, span and int(span[1]), dict(self.headers))
        with server.lock:
            server.seen.append(seen)
            fault = server.fault(seen)
        file = server.folder / seen.path.lstrip("/")
        if fault == "slow":
            time.sleep(0.3)
        if isinstance(fault, int) or not file.is_file():
            return self._send(fault if isinstance(fault, int) else 404, b"no", {})
        body, headers = file.read_bytes(), {"ETag": f'"{file.stat().st_mtime_ns}"'}
        if span:
            start, stop = int(span[1]), min(int(span[2]) + 1, len(body))
            body, headers["Content-Range"] = body[start:stop], f"bytes {start}-{stop - 1}/{len(body)}"
        return self._send(206 if span else 200, body, headers, fault == "drop")

    do_HEAD = do_GET

    def _send(self, status, body, headers, drops=False):
        with suppress(OSError):
            self.send_response(status)
            for key, value in {**headers, "Content-Length": len(body)}.items():
                self.send_header(key, value)
            self.end_headers()
            if self.command == "GET":
                self.server.sent += len(body)
                self.wfile.write(body[: len(body) // 2] if drops else body)
        self.close_connection = self.close_connection or drops


class _Server(ThreadingHTTPServer):
    request_queue_size = 64

    def handle_error(self, request, client_address):
        """A client may hang up at any time."""


@contextmanager
def serving(folder, monkeypatch):
    """Serve the folder, also as S3. `fault` may be set to a function that gives a status, "slow" or "drop"."""
    server = _Server(("127.0.0.1", 0), _Handler)
    server.folder, server.seen, server.sent, server.lock = folder, [], 0, threading.Lock()
    server.fault, server.has_ranges = lambda seen: None, True
    server.host = f"127.0.0.1:{server.server_port}"
    server.url = f"http://{server.host}"
    for key in [key for key in os.environ if key.upper().startswith("AWS_") or key.upper().endswith("_PROXY")]:
        monkeypatch.delenv(key)
    settings = {"AWS_S3_ENDPOINT": server.host, "AWS_HTTPS": "NO", "AWS_VIRTUAL_HOSTING": "FALSE"}
    for key, value in (settings | {"AWS_NO_SIGN_REQUEST": "YES", "GDAL_HTTP_RETRY_DELAY": "0.001"}).items():
        monkeypatch.setenv(key, value)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()
