"""Servers on loopback for the tests and benchmarks. Only those started here, and their descendants, are signalled."""

import os
import socket
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
from local_cluster import wait_until

JARS = Path(__file__).resolve().parent.parent / "build" / "jars"


def jars_of(platform: str) -> list[str]:
    found = sorted(map(str, (JARS / platform).glob("*.jar")))
    if not found:
        raise FileNotFoundError(f"{JARS / platform} has no jars. scripts/install-platforms fetches them.")
    return found


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def listens(port: int) -> bool:
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


class Daemon:
    def __init__(self, log: Path, command: Sequence[object], environment: Mapping[str, str] | None = None) -> None:
        """It works in the folder of its log."""
        self.log = log
        with log.open("w") as stream:
            self._process = psutil.Popen(
                [*map(str, command)],
                env={**os.environ, **(environment or {})},
                cwd=log.parent,
                stdin=subprocess.DEVNULL,
                stdout=stream,
                stderr=stream,
            )

    def await_port(self, port: int) -> None:
        wait_until(lambda: self._is_up() and listens(port), f"port {port} (see {self.log})")

    def await_words(self, words: str) -> None:
        wait_until(lambda: self._is_up() and words in self.log.read_text(), f'"{words}" in {self.log}')

    def stop(self) -> None:
        for process in [*self._process.children(recursive=True), self._process] if self._process.poll() is None else []:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self._process.wait()

    def _is_up(self) -> bool:
        if self._process.poll() is not None:
            raise RuntimeError(f"a server did not start: see {self.log}, which ends\n{self.log.read_text()[-2000:]}")
        return True
