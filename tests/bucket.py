"""A mock of S3 on loopback, which counts what it sends and can be told to fail."""

import logging
import socket
import threading
import uuid
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

from moto.core import DEFAULT_ACCOUNT_ID
from moto.moto_server.werkzeug_app import create_backend_app
from moto.s3.models import s3_backends
from werkzeug.serving import make_server

KEY_ID, SECRET = "AKIAMADEUPKEYID", "made-up/secret+key"


class Bucket:
    """`fault(method, key)` is asked about each request, and may answer `deny` or `drop`."""

    def __init__(self):
        self.name, self.sent, self.requests = f"b{uuid.uuid4().hex[:10]}", Counter(), Counter()
        self.fault, self.page = lambda method, key: None, None
        self._backend = s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
        self._backend.create_bucket(self.name, "us-east-1")

    def url(self, key=""):
        return f"s3://{self.name}/{key}"

    def put(self, key, data):
        self._backend.put_object(self.name, key, data)

    def upload(self, path):
        """A file or a folder, under the same relative path."""
        for file in filter(Path.is_file, [Path(path), *Path(path).rglob("*")]):
            self.put(file.as_posix(), file.read_bytes())
        return self.url(path)

    def get(self, key):
        return self._backend.get_object(self.name, key).value

    def remove(self, key):
        self._backend.delete_object(self.name, key)

    def keys(self, prefix=""):
        """Less the empty objects that mark folders."""
        found = self._backend.get_bucket(self.name).keys
        return sorted(key for key in found if key.startswith(prefix) and not key.endswith("/"))


class Server:
    def __init__(self):
        self._app, self.bucket = create_backend_app("s3"), None

    def __call__(self, request, start):
        bucket, method = self.bucket, request["REQUEST_METHOD"]
        key = request["PATH_INFO"].removeprefix(f"/{bucket.name}").lstrip("/")
        bucket.requests[method] += 1
        if bucket.page and "list-type" in (query := request["QUERY_STRING"]):
            request["QUERY_STRING"] = f"max-keys={bucket.page}&{query.replace('max-keys', 'most')}"
        fault = bucket.fault(method, key)
        if fault == "deny":
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            start("403 Forbidden", [("Content-Type", "application/xml")])
            said = f"{KEY_ID} with {SECRET} may not do that"
            return [f"<Error><Code>AccessDenied</Code><Message>{said}</Message></Error>".encode()]
        if fault == "drop" and method != "GET":
            return self._dropped(request, b"")
        body = b"".join(self._app(request, start))
        bucket.sent[key] += len(body) * (method == "GET")
        return self._dropped(request, body) if fault == "drop" else [body]

    @staticmethod
    def _dropped(request, body):
        if body:
            yield body[: len(body) // 2]
        request["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
        raise ConnectionResetError


@contextmanager
def serving():
    """Gives the server, and the settings that keep a client from asking any other address."""
    logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
    listener = make_server("127.0.0.1", 0, server := Server(), threaded=True)
    threading.Thread(target=listener.serve_forever, daemon=True).start()
    try:
        yield (
            server,
            {
                "AWS_ENDPOINT_URL": f"http://127.0.0.1:{listener.port}",
                "AWS_ACCESS_KEY_ID": KEY_ID,
                "AWS_SECRET_ACCESS_KEY": SECRET,
                "AWS_REGION": "us-east-1",
                "AWS_DEFAULT_REGION": "us-east-1",
                "AWS_EC2_METADATA_DISABLED": "true",
            },
        )
    finally:
        listener.shutdown()
