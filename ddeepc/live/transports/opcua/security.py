"""Passwords and certificates, for the client and the simulated server alike."""

import getpass
import os
import sys
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from ddeepc.errors import DeePCError

PASSWORD_VARIABLE = "DDEEPC_OPCUA_PASSWORD"
KEY_PASSWORD_VARIABLE = "DDEEPC_OPCUA_KEY_PASSWORD"
DER = serialization.Encoding.DER


@dataclass(frozen=True)
class Login:
    """A user of the server."""

    user: str
    password: str = field(repr=False)


@dataclass(frozen=True)
class Certificates:
    """Our certificate and key, and the one certificate that the other side may show; all DER."""

    own: bytes
    key: bytes = field(repr=False)
    peer: bytes
    uri: str
    """The application URI in `own`, which the other side compares with the one we announce."""


def read_login(user: str | None) -> Login | None:
    """Return `user`, if any, with a password from the environment or the terminal."""
    return None if user is None else Login(user, _secret(PASSWORD_VARIABLE, f"user {user}"))


def read_certificates(
    own: Path | None, key: Path | None, peer: Path | None, peer_flag: str
) -> Certificates | None:
    """Return the three files' contents, or None if none is given.

    Parameters
    ----------
    own, key : our certificate and its private key, PEM or DER
    peer : the other side's certificate
    peer_flag : the flag that gives `peer`, for messages
    """
    if not (own or key or peer):
        return None
    if not (own and key and peer):
        raise DeePCError(
            f"Give --certificate, --key and {peer_flag} together: the first two prove who we "
            "are, and the third is how the other side is recognised."
        )
    ours, private = _certificate(own), _key(key)
    if ours.public_key() != private.public_key():
        raise DeePCError(f"{key} is not the key of {own}. Give the pair that was made together.")
    uris = [
        uri
        for extension in ours.extensions
        if isinstance(extension.value, x509.SubjectAlternativeName)
        for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier)
    ]
    if not uris:
        raise DeePCError(
            f"{own} names no application URI, which OPC UA needs. "
            "Make it again with a subjectAltName such as URI:urn:ddeepc:client."
        )
    bare = private.private_bytes(
        DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return Certificates(ours.public_bytes(DER), bare, _certificate(peer).public_bytes(DER), uris[0])


def _secret(variable: str, owner: str) -> str:
    if variable in os.environ:
        return os.environ[variable]
    if sys.stdin is None or not sys.stdin.isatty():
        raise DeePCError(f"The password of {owner} is needed. Put it in the variable {variable}.")
    try:
        return getpass.getpass(f"Password of {owner}: ")
    except EOFError:
        raise DeePCError(f"No password was typed. Type it, or set {variable}.") from None


def _bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise DeePCError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _certificate(path: Path) -> x509.Certificate:
    data = _bytes(path)
    pem = b"-----BEGIN" in data
    try:
        found = (x509.load_pem_x509_certificate if pem else x509.load_der_x509_certificate)(data)
    except ValueError:
        raise DeePCError(f"{path} is not a certificate. Give an X.509 file, PEM or DER.") from None
    start, end = found.not_valid_before_utc, found.not_valid_after_utc
    if not start <= datetime.now(UTC) <= end:
        raise DeePCError(
            f"{path} is valid only from {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M} UTC. "
            "Renew it, or put this machine's clock right."
        )
    return found


def _key(path: Path) -> RSAPrivateKey:
    data = _bytes(path)
    pem = b"-----BEGIN" in data
    load = serialization.load_pem_private_key if pem else serialization.load_der_private_key
    try:
        try:
            key = load(data, None)
        except TypeError:  # it is encrypted
            key = load(data, _secret(KEY_PASSWORD_VARIABLE, str(path)).encode())
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise DeePCError(
            f"{path} is not a private key, or its password is wrong. Give a PEM or DER key."
        ) from None
    if not isinstance(key, RSAPrivateKey):
        raise DeePCError(f"{path} is not an RSA key. Make one of 2048 to 4096 bits.")
    return key
