"""An S3 server of the tests' own, on loopback, with dummy keys."""

import threading
from contextlib import contextmanager

import s3fs
from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3 import s3_backends
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

SECRET = "dummy-secret-in-options"


class Server:
    """moto, behind a gate that can answer in its place."""

    def __init__(self):
        self.gate = lambda environ: None
        self.refused, self.listable = 0, True
        self._moto = DomainDispatcherApplication(create_backend_app)

    def forbid_listing(self):
        """As S3 does without s3:ListBucket, which also makes it refuse keys that are absent."""
        self.listable = False

    def __call__(self, environ, respond):
        status = self.gate(environ)
        if not self.listable and environ["REQUEST_METHOD"] in ("GET", "HEAD"):
            _, bucket, *key = environ["PATH_INFO"].split("/")
            if not s3_backends[DEFAULT_ACCOUNT_ID]["aws"].get_object(bucket, "/".join(key)):
                status = "403 AccessDenied"
        if not status:
            return self._moto(environ, respond)
        self.refused += 1
        environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        respond(status, [("Content-Type", "application/xml")])
        message = f"<Message>{status} for {SECRET}</Message>"
        return [f"<Error><Code>{status[4:]}</Code>{message}</Error>".encode()]


@contextmanager
def serving(granule):
    """Buckets `raw`, which holds the granule as g.zarr, and `products`."""
    app = Server()
    server = make_server("127.0.0.1", 0, app, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    app.options = {
        "endpoint_url": f"http://127.0.0.1:{server.port}",
        "key": "dummy-key",
        "secret": SECRET,
    }
    app.flags = [
        part for pair in app.options.items() for part in ("--storage-option", "=".join(pair))
    ]
    app.fs = s3fs.S3FileSystem(**app.options, use_listings_cache=False, skip_instance_cache=True)
    for bucket in ("raw", "products"):
        app.fs.mkdir(bucket)
    app.fs.put(str(granule), "raw/g.zarr", recursive=True)
    yield app
    app.gate, app.listable = lambda environ: None, True
    for bucket in ("raw", "products"):
        app.fs.rm(bucket, recursive=True)
    server.shutdown()
