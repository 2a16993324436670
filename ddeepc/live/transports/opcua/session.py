"""Opening and closing a session with a server."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from urllib.parse import urlsplit

from asyncua import Client, ua
from asyncua.crypto import security_policies as policies

from ddeepc.errors import DeePCError
from ddeepc.live.transports import CONNECT_TIMEOUT, TIMEOUT, ConnectionLost, LoginRefused
from ddeepc.live.transports.opcua.security import PASSWORD_VARIABLE, Certificates, Login
from ddeepc.live.transports.opcua.values import status_name

POLICIES = (  # strongest first
    policies.SecurityPolicyAes256Sha256RsaPss,
    policies.SecurityPolicyBasic256Sha256,
    policies.SecurityPolicyAes128Sha256RsaOaep,
)
LOGIN_REFUSED = ("BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid")
CHANNEL_REFUSED = "the secure channel was refused"
CERTIFICATE_REFUSED = (CHANNEL_REFUSED, "BadSecurityChecksFailed", "BadCertificate")


@dataclass(frozen=True)
class Address:
    """Where a server is, and how to get in."""

    url: str
    login: Login | None = None
    certificates: Certificates | None = None
    timeout: float = TIMEOUT
    connect_timeout: float = CONNECT_TIMEOUT


class _Client(Client):
    async def open_secure_channel(self, renew: bool = False) -> None:
        try:
            await super().open_secure_channel(renew)
        except (TimeoutError, ua.UaStatusCodeError):
            raise
        except Exception as error:
            # asyncua cannot decode a ServiceFault here: it closes the socket or fails an assertion.
            raise ConnectionLost(CHANNEL_REFUSED) from error


def checked_url(url: str) -> str:
    """Return `url` with its port, or say what is wrong with it."""
    if "@" in url:
        raise DeePCError(
            "Take the user and password out of the URL, where others can read them. "
            f"Use --user and the variable {PASSWORD_VARIABLE}."
        )
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme == "opc.tcp" and parts.hostname:
            if parts.port is None:
                parts = parts._replace(netloc=f"{parts.netloc.rstrip(':')}:4840")
            return parts.geturl()
    raise DeePCError(f"{url} is not an OPC UA address. Write it as opc.tcp://HOST:PORT.")


@contextmanager
def request_errors(timeout: float, flag: str = "--timeout") -> Iterator[None]:
    """Turn whatever a request raises into `ConnectionLost`."""
    try:
        yield
    except DeePCError:
        raise
    except TimeoutError as error:
        raise ConnectionLost(f"no answer within {flag} of {timeout:g} s") from error
    except ua.UaStatusCodeError as error:
        raise ConnectionLost(status_name(error.code)) from error
    except Exception as error:  # a broken connection comes out of asyncua as almost anything
        raise ConnectionLost(str(error) or type(error).__name__) from error


async def open_session(address: Address, lost: asyncio.Event) -> Client:
    """Return a client connected to `address`: with certificates, an encrypted one or none.

    It sets `lost` when its socket closes, or when the server leaves its watchdog unanswered.
    """

    async def on_loss(_: Exception) -> None:
        lost.set()

    patience = address.connect_timeout
    client = _Client(address.url, timeout=patience, watchdog_intervall=address.timeout)
    client.connection_lost_callback = on_loss
    client.name = client.description = "ddeepc"
    client.application_uri = address.certificates.uri if address.certificates else "urn:ddeepc"
    # In ms. A PLC has few sessions, so a lost one must free its place.
    client.session_timeout = int(1000 * max(60, 4 * address.timeout))
    if address.login:
        client.set_user(address.login.user)
        client.set_password(address.login.password)
    reached = False
    try:
        with request_errors(patience, "--connect-timeout"):
            endpoints = await _Client(address.url, patience).connect_and_get_server_endpoints()
            reached = True
            await _secure(client, endpoints, address)
            await client.connect()
            assert client.uaclient.protocol
            client.uaclient.protocol.timeout = address.timeout
    except BaseException as error:
        client.disconnect_socket()
        if isinstance(error, ConnectionLost):
            raise _explain(str(error), address, reached) from error
        raise
    return client


async def close_session(client: Client) -> None:
    """Disconnect `client`, within a second."""
    with suppress(Exception):  # the server may be gone, or hung
        async with asyncio.timeout(1):
            await client.disconnect()
    client.disconnect_socket()


async def _secure(
    client: Client, endpoints: list[ua.EndpointDescription], address: Address
) -> None:
    if not (ours := address.certificates):
        if all(e.SecurityMode != ua.MessageSecurityMode.None_ for e in endpoints):
            raise DeePCError(
                f"{address.url} takes only secure connections. "
                "Give --certificate, --key and --server-certificate."
            )
        return
    mode = ua.MessageSecurityMode.SignAndEncrypt
    offered = {e.SecurityPolicyUri: e for e in endpoints if e.SecurityMode == mode}
    policy = next((policy for policy in POLICIES if policy.URI in offered), None)
    if policy is None:
        names = ", ".join(policy.URI.rpartition("#")[2] for policy in POLICIES)
        raise DeePCError(f"{address.url} offers no SignAndEncrypt with {names}. Enable one on it.")
    # This is for the message; the handshake, encrypted to `peer`, is what keeps impostors out.
    # A chain of issuers may follow the server's own certificate.
    if not (offered[policy.URI].ServerCertificate or b"").startswith(ours.peer):
        raise DeePCError(
            f"{address.url} shows another certificate than --server-certificate. Check the "
            "address; if the server's certificate was renewed, get it from its administrator."
        )
    await client.set_security(policy, ours.own, ours.key, None, ours.peer, mode)


def _explain(reason: str, address: Address, reached: bool) -> DeePCError:
    if not reached:
        return ConnectionLost(
            f"Cannot reach {address.url} ({reason}). Check the address, and that the server runs."
        )
    if address.certificates and reason.startswith(CERTIFICATE_REFUSED):
        return ConnectionLost(
            f"{address.url} did not accept our certificate ({reason}). Check that the server "
            "trusts --certificate; its administrator may find it among the rejected ones."
        )
    trust = ", and that the server trusts --certificate" if address.certificates else ""
    if reason in LOGIN_REFUSED:
        return LoginRefused(
            f"{address.url} refused the login ({reason}). Check --user and its password{trust}."
        )
    return ConnectionLost(
        f"{address.url} gave no session ({reason}). Check the server's own log{trust}."
    )
