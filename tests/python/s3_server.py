"""moto on loopback, behind a layer that logs each request and can spoil it."""

import contextlib
import io
import itertools
import logging
import re
import socket
import threading
from collections import Counter
from typing import NamedTuple

import boto3
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server


class Request(NamedTuple):
    method: str
    path: str
    range: str
    received: int
    sent: int
    status: str


class Server:
    def __init__(self):
        logging.getLogger("werkzeug").disabled = True
        self.log, self.fault, self._buckets = [], None, itertools.count()
        self._moto = DomainDispatcherApplication(lambda _: create_backend_app("s3"))
        # moto's state is not safe against two requests at once.
        self._turn = threading.Lock()
        self._server = make_server("127.0.0.1", 0, self._serve, threaded=True)
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        self.environment = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self._server.port}",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def new_bucket(self):
        self.client = boto3.client("s3", endpoint_url=self.environment["AWS_ENDPOINT_URL"])
        self.bucket = f"bucket-{next(self._buckets)}"
        self.client.create_bucket(Bucket=self.bucket)
        self.url = f"s3://{self.bucket}"

    def names(self):
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=self.bucket)
        return [one["Key"] for page in pages for one in page.get("Contents", [])]

    def uploads(self):
        return self.client.list_multipart_uploads(Bucket=self.bucket).get("Uploads", [])

    @contextlib.contextmanager
    def watching(self, fault=None):
        """`fault` sees each method and path. It can give a status, `cut` or `lost`."""
        self.log, self.fault = [], fault
        try:
            yield self.log
        finally:
            self.log, self.fault = [], None

    def close(self):
        self._server.shutdown()

    def _serve(self, environ, start_response):
        method, path = (
            environ["REQUEST_METHOD"],
            f"{environ['PATH_INFO']}?{environ['QUERY_STRING']}",
        )
        body = environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        environ["wsgi.input"], head = io.BytesIO(body), []
        fault = self.fault and self.fault(method, path)
        if fault in (500, 503):
            start_response(f"{fault} Injected", [])
            yield b"<Error><Code>SlowDown</Code></Error>"
            return
        with self._turn:
            reply = b"".join(self._moto(environ, lambda *given: head.extend(given[:2])))
        wanted = environ.get("HTTP_RANGE", "")
        self.log.append(Request(method, path, wanted, len(body), len(reply), head[0]))
        start_response(*head)
        if fault == "cut" and reply:
            yield reply[: len(reply) // 2]
        if fault in ("cut", "lost"):
            # The request has taken effect, and its client cannot know.
            environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
            raise ConnectionResetError
        yield reply


def apart_from_names(log):
    """The requests in no order, without random names. Listings quote such names and times."""
    random = re.compile(r"[0-9a-f]{16,}|uploadId=[^&]*")
    return Counter(
        one._replace(path=random.sub("*", one.path), sent=one.sent if one.range else 0)
        for one in log
    )
