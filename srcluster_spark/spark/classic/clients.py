"""From Hadoop's settings and credentials to a store that a task opens without the JVM.

Only where that leads to the same files in the same way. A setting that is not listed here leaves the store to Hadoop.
"""

import re
import time
from contextlib import suppress
from typing import Any
from urllib.parse import unquote, urlsplit

from py4j.java_gateway import get_method
from py4j.protocol import Py4JError
from pyspark import SparkContext

from srcluster_spark.errors import UnsureError
from srcluster_spark.sources.stores import DISK, S3, AnyStore, Hdfs, Keys, Spot, Store

# Those below fs.s3a. that we pass on, that give the credentials, or that only tune Hadoop's own client.
_S3_KNOWN = re.compile(
    r"endpoint(\.region)?|path\.style\.access|(access|secret)\.key|session\.token|aws\.credentials\.provider|impl"
    r"|(assumed|bucket|connection|threads|committer|multipart|multiobjectdelete|fast|buffer|retry|attempts|block"
    r"|readahead|vectored|input|experimental|directory|downgrade|change|paging|list|max|executor|audit|socket|user"
    r"|prefetch|create|performance|impl|security)\..*"
)
_S3_FOR_WRITERS = re.compile(r"acl\.default|(server-side-)?encryption[.-](algorithm|key|context)|create\.header\..*")
_KEY_SECONDS = 10.0
_HDFS_PASSED = ("dfs.nameservices", "dfs.ha.namenodes.", "dfs.namenode.rpc-address", "dfs.client.")


class Clients:
    def __init__(self, configuration: Any, *, insist: bool = False, writes: bool = False) -> None:
        """With `insist`, PyArrow's own settings serve where Hadoop's cannot."""
        self._configuration, self._insist, self._writes = configuration, insist, writes
        self._stores: dict[str, Store] = {}

    def spot(self, uri: str) -> Spot:
        """Of an address that is encoded as a URL."""
        parts = urlsplit(uri)
        if parts.scheme == "file":
            return Spot(DISK, unquote(parts.path))
        root = f"{parts.scheme}://{parts.netloc}"
        if root not in self._stores:
            try:
                self._stores[root] = self._store(root)
            except UnsureError:
                if not self._insist:
                    raise
                self._stores[root] = AnyStore(root)
        return Spot(self._stores[root], unquote(parts.path))

    def _store(self, root: str) -> Store:
        view: Any = SparkContext._jvm
        try:
            system = view.org.apache.hadoop.fs.Path(f"{root}/").getFileSystem(self._configuration)
            kind = system.getClass().getName()
            if kind == "org.apache.hadoop.fs.s3a.S3AFileSystem":
                return _s3(view, system, root, writes=self._writes)
            if kind == "org.apache.hadoop.hdfs.DistributedFileSystem":
                return _hdfs(view, system, root)
        except Py4JError:
            raise UnsureError(f"Hadoop does not tell how it reaches {root}") from None
        raise UnsureError(f"only Hadoop reads its {kind.rpartition('.')[2]}")


def _s3(view: Any, system: Any, root: str, *, writes: bool) -> S3:
    conf, defaults = system.getConf(), view.org.apache.hadoop.conf.Configuration(False)  # with the bucket's own
    defaults.addResource("core-default.xml")
    given, usual = (_below(each, "fs.s3a.") for each in (conf, defaults))
    for key, value in given.items():
        if value != usual.get(key, "") and not _S3_KNOWN.fullmatch(key):
            # The server itself undoes its own kinds of encryption, but a writer must ask for them.
            is_by_server = "algorithm" not in key or re.fullmatch("AES256|D?SSE-KMS", value)
            if writes or not (_S3_FOR_WRITERS.fullmatch(key) and is_by_server):
                raise UnsureError(f"only Hadoop follows fs.s3a.{key}")
    endpoint, region = given.get("endpoint", "").rstrip("/"), given.get("endpoint.region", "")
    options: dict[str, object] = {}
    if endpoint not in ("", "s3.amazonaws.com"):
        scheme = "https" if conf.getBoolean("fs.s3a.connection.ssl.enabled", True) else "http"
        options["endpoint_override"] = endpoint = endpoint if "://" in endpoint else f"{scheme}://{endpoint}"
        is_address = re.fullmatch(r"[\d.]+|.*:.*", urlsplit(endpoint).hostname or "")
        if not (is_address or conf.getBoolean("fs.s3a.path.style.access", False)):
            options["force_virtual_addressing"] = True
    # Without a region, PyArrow would ask the machine's metadata service for one.
    named = re.search(r"[.-]([a-z]{2}(?:-[a-z]+)+-\d)\.", endpoint)
    options["region"] = region or (named[1] if named else "us-east-1" if options else system.getBucketLocation())
    return S3(root, tuple(options.items()), _FreshKeys(system.shareCredentials("srcluster")))


class _FreshKeys:
    def __init__(self, providers: Any) -> None:
        self._providers, self._keys, self._asked = providers, _keys(providers), time.monotonic()

    def __call__(self) -> Keys:
        if time.monotonic() - self._asked > _KEY_SECONDS:
            with suppress(Py4JError, ConnectionError):  # Ctrl-C may have ended the JVM, with files yet to remove
                self._keys, self._asked = _keys(self._providers), time.monotonic()
        return self._keys


def _keys(providers: Any) -> Keys:
    """From whichever of its providers Hadoop uses, under version 2 of Amazon's SDK or version 1."""
    if "resolveCredentials" in dir(providers):
        found, getters = providers.resolveCredentials(), ("accessKeyId", "secretAccessKey", "sessionToken")
    else:
        found, getters = providers.getCredentials(), ("getAWSAccessKeyId", "getAWSSecretKey", "getSessionToken")
    known = dir(found)
    access, secret, token = (getattr(found, name)() if name in known else None for name in getters)
    return access, secret, token


def _hdfs(view: Any, system: Any, root: str) -> Hdfs:
    users = view.org.apache.hadoop.security.UserGroupInformation
    if users.isSecurityEnabled():
        raise UnsureError("only Hadoop holds the Kerberos tickets for HDFS")
    settings = {f"dfs.{key}": value for key, value in _below(system.getConf(), "dfs.").items()}
    passed = tuple(sorted((key, value) for key, value in settings.items() if key.startswith(_HDFS_PASSED)))
    url = str(system.getUri().toString())
    if urlsplit(url).port is None and urlsplit(url).hostname not in settings.get("dfs.nameservices", "").split(","):
        url += ":8020"
    return Hdfs(root, url, passed, users.getCurrentUser().getShortUserName())


def _below(conf: Any, prefix: str) -> dict[str, str]:
    """In two calls, not in two for each setting."""
    view: Any = SparkContext._jvm
    found = conf.getPropsWithPrefix(prefix)
    keys, values = (
        view.java.lang.String.join("\0", each).split("\0") for each in (found.keySet(), get_method(found, "values")())
    )
    return {key: value.strip() for key, value in zip(keys, values, strict=True) if key}
