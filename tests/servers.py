"""Servers on the loopback interface, for the tests and benchmarks."""

import http.client
import logging
import socket
import subprocess
import sys
import threading
import time
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

# Seconds after which a test is taken to hang. No assertion depends on it.
GUARD = 600
KEY, SECRET = "dummy-key", "dummy-s3cr3t-value"
ENVIRONMENT = {
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ENDPOINT_URL": "http://127.0.0.1:9",
}


@contextmanager
def cluster(workers=2, **options):
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(
            n_workers=workers, silence_logs=logging.CRITICAL, **settings | options
        ) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


def wait_until(condition):
    deadline = time.monotonic() + GUARD
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


@contextmanager
def s3():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]

    def is_up():
        with socket.socket() as attempt:
            return attempt.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            wait_until(is_up)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.terminate()


def s3_options(endpoint):
    return {"key": KEY, "secret": SECRET, "endpoint_url": endpoint}


def make_bucket(endpoint):
    import s3fs

    name = f"bucket-{uuid.uuid4().hex[:8]}"
    s3fs.S3FileSystem(**s3_options(endpoint)).mkdir(name)
    return f"s3://{name}"


class Proxy(ThreadingHTTPServer):
    """Forwards reads after ``delay``, but answers with ``status(path, count)`` if it gives one.

    Reads of chunks are held back until ``crowd`` requests are under way at once.
    """

    daemon_threads, request_queue_size = True, 256

    def __init__(self, endpoint, delay=0.0, status=lambda path, count: None, crowd=0):
        super().__init__(("127.0.0.1", 0), _Forward)
        self.upstream, self.delay, self.status = endpoint.removeprefix("http://"), delay, status
        self.endpoint = f"http://127.0.0.1:{self.server_port}"
        self.lock, self.requests, self.refused = threading.Lock(), 0, 0
        self.active, self.crowd, self.crowded = 0, crowd, threading.Event()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """Clients hang up on their other requests when one fails."""


class _Forward(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_GET(self):
        proxy = self.server
        with proxy.lock:
            proxy.requests += 1
            proxy.active += 1
            if proxy.active >= proxy.crowd:
                proxy.crowded.set()
            status = proxy.status(self.path, proxy.requests)
            proxy.refused += status is not None
        time.sleep(proxy.delay)
        if "/c/" in self.path:
            proxy.crowded.wait(GUARD)
        with proxy.lock:
            proxy.active -= 1
        if status is None:
            upstream = http.client.HTTPConnection(proxy.upstream)
            upstream.request(self.command, self.path, headers=dict(self.headers))
            answer = upstream.getresponse()
            status, headers, body = answer.status, answer.getheaders(), answer.read()
            upstream.close()
        else:
            code = {403: "AccessDenied", 404: "NoSuchKey", 503: "SlowDown"}[status]
            body = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
            headers = [("Content-Length", str(len(body)))]
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() != "connection":
                self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@contextmanager
def answering(answer):
    """``answer(method, path, headers, body)`` gives a status, headers and a body."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

        def reply(self):
            body = self.rfile.read(int(self.headers.get("Content-Length") or 0))
            asked = {k.lower(): v for k, v in self.headers.items() if k.lower() != "expect"}
            status, headers, content = answer(self.command, self.path, asked, body)
            self.send_response_only(status)
            for pair in ({"content-length": len(content)} | headers).items():
                self.send_header(*pair)
            self.end_headers()
            self.wfile.write(content * (self.command != "HEAD"))

        do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = reply

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.handle_error, server.block_on_close = lambda *_: None, False
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def forward(endpoint, method, path, headers, body):
    upstream = http.client.HTTPConnection(endpoint.removeprefix("http://"))
    upstream.request(method, path, body, headers)
    answer, hops = upstream.getresponse(), ("connection", "transfer-encoding")
    kept = {k.lower(): v for k, v in answer.getheaders() if k.lower() not in hops}
    return answer.status, kept, answer.read()


def refusal(status, code):
    return status, {}, f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
