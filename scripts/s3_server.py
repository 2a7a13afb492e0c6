"""SeaweedFS as an S3 server on loopback, and a proxy before it that counts requests and adds faults."""

import http.client
import json
import os
import shutil
import threading
from collections.abc import Callable
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, NamedTuple

from daemons import JARS, Daemon, free_ports
from local_cluster import wait_until
from pyarrow.fs import S3FileSystem

KEY, SECRET, REGION, BUCKET = "TESTKEYFORLOOPBACK", "test-secret-for-loopback", "us-east-1", "bucket"
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"  # for every client that this process is or starts


def s3_properties(endpoint: str) -> dict[str, str]:
    settings = {
        "endpoint": endpoint,
        "endpoint.region": REGION,
        "path.style.access": "true",
        "access.key": KEY,
        "secret.key": SECRET,
        "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
    }
    return {f"spark.hadoop.fs.s3a.{key}": value for key, value in settings.items()}


class S3Server:
    def __init__(self, folder: Path) -> None:
        names = [f"{part}.port{kind}" for part in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")]
        ports = dict(zip(names, free_ports(len(names)), strict=True))
        self.port = ports["s3.port"]
        self.endpoint = f"http://127.0.0.1:{self.port}"
        user = {"name": "test", "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": ["Admin"]}
        (folder / "users.json").write_text(json.dumps({"identities": [user]}))
        command = [
            *(shutil.which("weed") or JARS.parent / "seaweedfs" / "bin" / "weed", "server", "-s3", f"-dir={folder}"),
            *("-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-s3.ip.bind=127.0.0.1", "-master.telemetry=false"),
            *("-s3.config=users.json", "-s3.port.iceberg=0", "-volume.max=64", "-master.volumeSizeLimitMB=1024"),
            *("-master.electionTimeout=1s", "-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"),
            *(f"-{name}={port}" for name, port in ports.items()),
        ]
        self._daemon = Daemon(folder / "weed.log", command)
        self.files = S3FileSystem(
            access_key=KEY,
            secret_key=SECRET,
            region=REGION,
            endpoint_override=self.endpoint,
            allow_bucket_creation=True,
        )

    def await_bucket(self) -> None:
        def is_writable() -> bool:
            with suppress(OSError):
                self.files.create_dir(BUCKET)
                with self.files.open_output_stream(f"{BUCKET}/ready") as stream:
                    stream.write(b"yes")
                return True
            return False

        self._daemon.await_port(self.port)
        wait_until(is_writable, f"the bucket (see {self._daemon.log})")

    def stop(self) -> None:
        self._daemon.stop()


class Request(NamedTuple):
    method: str
    path: str
    headers: dict[str, str]  # by their names in lower case


class Proxy:
    """`fault` sees each request first, and may answer "503", "cut" (the connection, within the body) or None."""

    def __init__(self, port: int) -> None:
        self.requests: list[Request] = []
        self.fault: Callable[[Request], str | None] = lambda _: None
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), type("Bound", (_Relay,), {"proxy": self, "port": port}))
        self.endpoint = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def stop(self) -> None:
        self._server.shutdown()
        self._server.server_close()


class _Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    proxy: Proxy
    port: int

    def handle(self) -> None:
        with suppress(ConnectionError):
            super().handle()

    def relay(self) -> None:
        body = self._body()
        request = Request(self.command, self.path, {name.lower(): value for name, value in self.headers.items()})
        self.proxy.requests.append(request)
        if (fault := self.proxy.fault(request)) == "503":
            content = b"<Error><Code>SlowDown</Code><Message>Please reduce your request rate.</Message></Error>"
            status, headers = 503, [("Content-Length", str(len(content)))]
        else:
            status, headers, content = self._forward(body)
        self.send_response_only(status)
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()
        self.close_connection = fault == "cut"
        if self.command != "HEAD":
            self.wfile.write(content[: len(content) // 2] if fault == "cut" else content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def log_message(self, *_: Any) -> None:
        """`requests` has them."""

    def _body(self) -> bytes:
        """As it was sent, which is what the signature covers."""
        if self.headers["Transfer-Encoding"] != "chunked":
            return self.rfile.read(int(self.headers["Content-Length"] or 0))
        parts = []
        while True:
            size = int((line := self.rfile.readline()).partition(b";")[0], 16)
            parts += [line, self.rfile.read(size + 2)]
            if not size:
                return b"".join(parts)

    def _forward(self, body: bytes) -> tuple[int, list[tuple[str, str]], bytes]:
        server = http.client.HTTPConnection("127.0.0.1", self.port)
        try:
            server.putrequest(self.command, self.path, skip_host=True, skip_accept_encoding=True)
            for name, value in self.headers.items():
                server.putheader(name, value)
            server.endheaders(body)
            reply = server.getresponse()
            content = reply.read()
        finally:
            server.close()
        headers = [(name, value) for name, value in reply.getheaders() if name.lower() != "transfer-encoding"]
        return reply.status, headers + [("Content-Length", str(len(content)))] * reply.chunked, content
