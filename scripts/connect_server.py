"""The Spark Connect server that ships with PySpark, on loopback, for the tests and benchmarks."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pyspark

SPARK_SUBMIT = Path(pyspark.__file__).parent / "bin" / "spark-submit"
_START_SECONDS = 180


@contextmanager
def connect_server(
    folder: Path, master: str, properties: Mapping[str, str], environment: Mapping[str, str] | None = None
) -> Iterator[str]:
    """Gives its address. It works in `folder`, and logs there."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    binding = {"spark.connect.grpc.binding.address": "127.0.0.1", "spark.connect.grpc.binding.port": str(port)}
    settings = [word for key, value in {**properties, **binding}.items() for word in ("--conf", f"{key}={value}")]
    command = [SPARK_SUBMIT, "--master", master, *settings]
    given = {
        "SPARK_LOCAL_IP": "127.0.0.1",
        "PYSPARK_PYTHON": sys.executable,
        "SPARK_HOME": str(SPARK_SUBMIT.parents[1]),
    }
    inherited = {key: value for key, value in os.environ.items() if key != "SPARK_CONNECT_MODE_ENABLED"}
    with (folder / "server.log").open("w") as log:
        server = psutil.Popen(
            [*command, "--class", "org.apache.spark.sql.connect.service.SparkConnectServer"],
            env={**inherited, **given, **(environment or {})},
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
    try:
        limit = time.monotonic() + _START_SECONDS
        while not _listens(port):
            if server.poll() is not None or time.monotonic() > limit:
                raise RuntimeError(f"the Connect server did not start: see {log.name}")
            time.sleep(0.1)
        yield f"sc://127.0.0.1:{port}"
    finally:
        for process in [*server.children(recursive=True), server] if server.poll() is None else []:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        server.wait()


def _listens(port: int) -> bool:
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0
