"""OPC UA, through asyncua. Its event loop runs in a thread, which keeps the session alive between samples."""

import json
import logging
import math
import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime, timezone
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from fedctrl.base import checks as check
from fedctrl.base.errors import ArgumentError, FileError
from fedctrl.base.files import write_all
from fedctrl.operation._connection import (
    Connection,
    Site,
    Tag,
    converted,
    fault_codes_of,
    is_loopback,
    neighbours_in,
    require,
    server_name,
    text,
)

_NUMBER_TYPES = {
    "Boolean": "bool",
    "SByte": "int8",
    "Byte": "uint8",
    "Int16": "int16",
    "UInt16": "uint16",
    "Int32": "int32",
    "UInt32": "uint32",
    "Int64": "int64",
    "UInt64": "uint64",
    "Float": "float32",
    "Double": "float64",
}
_SERVER_CLOCK = "i=2258"  # Server.ServerStatus.CurrentTime
_SESSION_TIMEOUT = 30_000  # ms. A PLC has few sessions, and one that we lose in a crash must not block it for long.
_POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss", "None")
_KEY_FILES = ["certificate", "private_key", "server_certificate"]
# Parts of asyncua's errors that mean that trying again will not help.
_REFUSALS = ("BadUserAccess", "BadIdentityToken", "BadCertificate", "BadSecurity", "No matching endpoints", "mismatch")


class OpcUa(Connection):
    """A tag's address is a node id such as ``"nsu=urn:plc;s=Oven.T1"`` or ``"ns=2;s=Oven.T1"``.

    With `max_age`, an output whose source time stamp is older than that many seconds, by the server's clock, is stale.
    """

    def __init__(
        self,
        site: Site,
        url: str,
        max_age: float | None = None,
        user: str | None = None,
        password_env: str | None = None,
        certificate: str | None = None,
        private_key: str | None = None,
        key_password_env: str | None = None,
        server_certificate: str | None = None,
        policy: str | None = None,
    ) -> None:
        super().__init__(site)
        require("asyncua", "opcua")
        self._url, (host, port) = url, _host_and_port(url)
        self._server = server_name(host, port)
        self._max_age = None if max_age is None else check.positive(max_age, "max_age")

        # Either there is no security at all, or messages are signed and encrypted for one known server.
        self._files = _key_files(site.folder, certificate, private_key, server_certificate)
        self._policy = check.choice(_POLICIES[0] if policy is None else policy, "policy", _POLICIES)
        if (user is None) != (password_env is None):
            raise ArgumentError("Give both user and password_env, the environment variable that holds the password.")
        if self._files and policy == "None":
            raise ArgumentError('policy = "None" would leave the certificates unused. Remove the one or the other.')
        if not self._files and policy not in (None, "None"):
            raise ArgumentError(f"The policy {policy!r} needs certificates. Give {_KEY_FILES} as well.")
        if not self._files and user is not None:
            raise ArgumentError(
                f"A password is sent only to a server that proves who it is. Give {_KEY_FILES} as well."
            )
        if not self._files and policy is None and site.writes and not is_loopback(host):
            raise ArgumentError(
                "Without certificates, anyone on the network can forge the commands and the readings. Give "
                'certificate, private_key and server_certificate in [connection], or accept that with policy = "None".'
            )
        self._user = None if user is None else text(user, "user")
        self._password = _secret(password_env, "password_env")
        self._key_password = _secret(key_password_env, "key_password_env")

        self._namespaces = Namespaces(site, self._server)
        self._node_ids: dict[str, Any] = {}
        self._variant_types: dict[str, Any] = {}
        self._client: Any = None
        self._thread: Any = None

    def open(self) -> None:
        from asyncua import sync, ua

        self._thread = sync.ThreadLoop(timeout=None)  # each request has the client's time limit
        self._thread.daemon = True
        self._thread.start()
        try:
            with _overheard_reasons(self._thread) as reasons:
                self._thread.post(self._connect())
        except (ua.UaError, OSError) as error:
            cause = "; ".join(reasons) or str(error).rstrip(".") or type(error).__name__
            if any(refusal in f"{type(error).__name__} {cause}" for refusal in _REFUSALS):
                raise ArgumentError(
                    f"The OPC UA server at {self._url} refuses this client: {cause}. "
                    "Check the user, the policy and the certificates, and that the server trusts yours."
                ) from None
            raise ConnectionError(cause) from error

    def close(self) -> None:
        if self._thread is not None:
            with suppress(Exception):
                self._thread.post(self._disconnect())
            self._thread.stop()
        self._thread = self._client = None

    def read(self, time: float) -> dict[str, float]:
        from asyncua import ua

        # Data values, since asyncua's read_values would hide a Bad or Uncertain status.
        node_ids = [*self._node_ids.values(), ua.NodeId.from_string(_SERVER_CLOCK)]
        *found, clock = self._thread.post(self._read_attribute(node_ids, ua.AttributeIds.Value))
        readings = {}
        for tag, data in zip(self.site.tags, found, strict=True):
            is_stale = tag.section == "outputs" and self._is_stale(data.SourceTimestamp, clock.Value.Value)
            readings[tag.key] = math.nan if is_stale else _number_in(data, self.site.is_measured(tag))
        return readings

    def write(self, values: Mapping[str, float]) -> None:
        from asyncua import ua

        # Each in the node's own type, and without a time stamp, which many PLCs refuse.
        data = [
            ua.DataValue(ua.Variant(converted(self._number_type(key), value), self._variant_types[key]))
            for key, value in values.items()
        ]
        node_ids = [self._node_ids[key] for key in values]
        statuses = self._thread.post(self._client.uaclient.write_attributes(node_ids, data, ua.AttributeIds.Value))
        for key, status in zip(values, statuses, strict=True):
            if not status.is_good():
                raise ConnectionError(f"the server refused to write {key} ({status.name}: {status.doc.rstrip('.')})")

    def neighbours(self, key: str, value: float) -> tuple[float, float]:
        return neighbours_in(self._number_type(key), value)

    def identity(self, tag: Tag) -> str:
        return f"{self._server} {tag.address}"

    def _number_type(self, key: str) -> str:
        return _NUMBER_TYPES[self._variant_types[key].name]

    def _is_stale(self, stamp: datetime | None, server_time: datetime | None) -> bool:
        if self._max_age is None:
            return False
        return stamp is None or server_time is None or (server_time - stamp).total_seconds() > self._max_age

    # --- These run in the thread

    async def _connect(self) -> None:
        from asyncua import Client

        # The watchdog's probes keep the session alive. It gives up on an answer after its own interval.
        self._client = Client(self._url, self.site.timeout, watchdog_intervall=max(self.site.timeout, 5.0))
        self._client.name = self._client.description = "fedctrl"
        self._client.session_timeout = _SESSION_TIMEOUT
        if self._user is not None:
            self._client.set_user(self._user)
            self._client.set_password(self._password)
        if self._files:
            await self._encrypt()
        await self._client.connect()
        self._node_ids = self._namespaces.node_ids(await self._client.get_namespace_array())
        await self._look_up_types()
        self._namespaces.remember()

    async def _encrypt(self) -> None:
        from asyncua.crypto import security_policies
        from cryptography import x509

        ours, key, servers = self._files
        try:
            # A server refuses a client that calls itself anything but the URI in its certificate.
            names = (await _valid_certificate(ours)).extensions.get_extension_for_class(x509.SubjectAlternativeName)
            await _valid_certificate(servers)
            self._client.application_uri = names.value.get_values_for_type(x509.UniformResourceIdentifier)[0]
            policy = getattr(security_policies, f"SecurityPolicy{self._policy}")
            await self._client.set_security(policy, str(ours), str(key), self._key_password, str(servers))
        except ArgumentError:
            raise
        except Exception as error:
            raise ArgumentError(
                f"The certificates or the key cannot be used: {error}. They must be .pem or .der files, yours must "
                "name an application URI, and an encrypted key needs key_password_env."
            ) from None

    async def _look_up_types(self) -> None:
        from asyncua import ua
        from asyncua.common.ua_utils import data_type_to_variant_type

        data_types = await self._read_attribute(list(self._node_ids.values()), ua.AttributeIds.DataType)
        for tag, data_type in zip(self.site.tags, data_types, strict=True):
            if not data_type.StatusCode.is_good():
                raise ArgumentError(
                    f"The server has no variable {tag.address!r}, for {tag.key} ({data_type.StatusCode.name}). "
                    "Look its node id up with an OPC UA browser."
                )
            if tag.is_written:
                variant_type = await data_type_to_variant_type(self._client.get_node(data_type.Value.Value))
                if variant_type.name not in _NUMBER_TYPES:
                    raise ArgumentError(f"{tag.key} must be a number or a Boolean, and is a {variant_type.name}.")
                self._variant_types[tag.key] = variant_type

    async def _read_attribute(self, node_ids: list[Any], attribute: Any) -> list[Any]:
        from asyncua import ua

        request = ua.ReadParameters(MaxAge=0, TimestampsToReturn=ua.TimestampsToReturn.Source)
        request.NodesToRead = [ua.ReadValueId(NodeId=node_id, AttributeId=attribute) for node_id in node_ids]
        return await self._client.uaclient.read(request)

    async def _disconnect(self) -> None:
        import asyncio

        with suppress(Exception):
            await asyncio.wait_for(self._client.disconnect(), self.site.timeout)
        with suppress(Exception):
            self._client.disconnect_socket()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)
        await asyncio.sleep(0)  # the socket closes in the loop's next turn


def _host_and_port(url: Any) -> tuple[str, int]:
    """The errors do not repeat the URL, since it may hold a password."""
    if "@" in text(url, "url"):
        raise ArgumentError("url must not hold a user or a password. Give user and password_env instead.")
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme == "opc.tcp" and parts.hostname and parts.port:
            return parts.hostname, parts.port
    raise ArgumentError('url must have the form "opc.tcp://host:4840".')


@contextmanager
def _overheard_reasons(thread: threading.Thread) -> Iterator[list[str]]:
    """A server that closes the channel says why, in words of its own. asyncua only logs those."""
    reasons: list[str] = []

    def overhear(record: logging.LogRecord) -> bool:
        for message in record.args or ():
            if record.thread == thread.ident and hasattr(message, "Reason") and hasattr(message, "Error"):
                reasons.append(f"{message.Error.name} ({message.Reason or message.Error.doc})")
        return True

    logger = logging.getLogger("asyncua.uaprotocol")
    logger.addFilter(overhear)
    try:
        yield reasons
    finally:
        logger.removeFilter(overhear)


def _number_in(data: Any, is_measured: bool) -> float:
    """A data value's number, or NaN unless its status is Good. A PLC passes a card's fault code on as Good."""
    value = None if data.Value is None else data.Value.Value
    is_good = data.StatusCode is None or data.StatusCode.is_good()
    if not (is_good and isinstance(value, int | float)):
        return math.nan
    fault_codes = fault_codes_of(_NUMBER_TYPES.get(data.Value.VariantType.name, "")) if is_measured else ()
    return math.nan if value in fault_codes else float(value)


# --- Namespaces


class Namespaces:
    """A server may number its namespaces anew when it restarts, and an index may then name another machine.

    So an index must keep the URI that it first had. A run that writes keeps those in a file, for the runs after it.
    """

    def __init__(self, site: Site, server: str) -> None:
        self._site, self._server, self._file = site, server, site.folder / ".opcua-namespaces.json"
        self._as_given = {tag.key: _node_id(tag) for tag in site.tags}
        self._first_uris: dict[str, str] = self._kept().get(server, {})
        self._present_uris: dict[str, str] = {}

    def node_ids(self, uris: list[str]) -> dict[str, Any]:
        """The tags' nodes, on a server with this namespace array."""
        from asyncua import ua

        node_ids = {}
        for key, node in self._as_given.items():
            index, uri = node.NamespaceIndex, getattr(node, "NamespaceUri", None)
            if uri is not None and uri not in uris:
                raise ArgumentError(f"The server has no namespace {uri!r}, for {key}. It has {uris}.")
            if uri is not None:
                index = uris.index(uri)
            elif index < len(uris):
                first = self._first_uris.get(f"ns={index}", uris[index])
                if first != uris[index]:
                    raise ArgumentError(
                        f"The server has renumbered its namespaces: ns={index}, of {key}, was {first!r} and is now "
                        f"{uris[index]!r}. In the plant file, write nsu={first} in place of ns={index}."
                    )
                self._present_uris[f"ns={index}"] = first
            node_ids[key] = ua.NodeId(node.Identifier, index)
        return node_ids

    def remember(self) -> None:
        """Call this once the tags have been found."""
        if self._present_uris.items() <= self._first_uris.items():
            return
        self._first_uris |= self._present_uris
        if self._site.writes:
            with suppress(FileError):  # the plant file's folder may be read-only
                write_all({self._file: json.dumps(self._kept() | {self._server: self._first_uris}).encode()})

    def _kept(self) -> dict[str, dict[str, str]]:
        try:
            return dict(json.loads(self._file.read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}


def _node_id(tag: Tag) -> Any:
    from asyncua import ua

    try:
        return ua.NodeId.from_string(text(tag.address, tag.key))
    except (ua.UaError, ValueError):
        example = '"nsu=urn:plc;s=Oven.T1" or "ns=2;s=Oven.T1"'
        raise ArgumentError(f"{tag.key} needs a node id such as {example}. It is {tag.address!r}.") from None


# --- Certificates and passwords. Passwords come from the environment, and no message shows one.


def _key_files(folder: Path, *paths: str | None) -> list[Path]:
    """All of `_KEY_FILES`, or none."""
    given = {name: folder / text(path, name) for name, path in zip(_KEY_FILES, paths, strict=True) if path is not None}
    if 0 < len(given) < len(_KEY_FILES):
        raise ArgumentError(f"An encrypted connection needs all of {_KEY_FILES}, and has only {list(given)}.")
    for name, path in given.items():
        if not path.is_file():
            raise ArgumentError(f"There is no file {path}, for {name}. A relative path starts at the plant file.")
    return list(given.values())


async def _valid_certificate(certificate: Path) -> Any:
    """asyncua checks no dates, and a server that does often just closes the connection."""
    from asyncua.crypto import uacrypto

    loaded = await uacrypto.load_certificate(certificate)
    first, last, now = loaded.not_valid_before_utc, loaded.not_valid_after_utc, datetime.now(timezone.utc)
    if not first <= now <= last:
        when = f"expired on {last:%Y-%m-%d}" if now > last else f"is not valid before {first:%Y-%m-%d %H:%M} UTC"
        raise ArgumentError(f"The certificate {certificate} {when}. Renew it, or set this computer's clock.")
    return loaded


def _secret(variable: str | None, setting: str) -> str | None:
    """The error does not repeat the variable's name, in case the password itself was put there."""
    if variable is None:
        return None
    if not isinstance(variable, str) or not os.environ.get(variable):
        raise ArgumentError(f"{setting} must name an environment variable that is set. Put the password in that.")
    return os.environ[variable]
