"""`ddeepc run` against `ddeepc simulate`, as a user starts them."""

import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from ddeepc.cli import main
from tests.live.harness import reserved_port, stored

PASSWORD = "pässword; two words"


class Command:
    """A running `ddeepc`, whose output goes to a file."""

    def __init__(self, output, words, env):
        self.output, self._read = output, 0
        with output.open("w") as sink:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "ddeepc", *map(str, words)],
                stdin=subprocess.DEVNULL,
                stdout=sink,
                stderr=sink,
                cwd=output.parent,
                env=os.environ | env,
            )

    def until(self, words, times=1):
        """Wait for further lines with these words, and return the last."""
        deadline = time.monotonic() + 90
        while True:
            alive = self.process.poll() is None
            lines = self.output.read_text().split("\n")[:-1]
            found = [i for i in range(self._read, len(lines)) if words in lines[i]]
            if len(found) >= times:
                self._read = found[times - 1] + 1
                return lines[self._read - 1]
            assert alive and time.monotonic() < deadline, "\n".join(lines[-20:])
            time.sleep(0.02)

    def end(self, number):
        self.process.send_signal(number)
        return self.process.wait(60)


@contextmanager
def started(output, *words, **env):
    command = Command(output, words, env)
    try:
        yield command
    finally:
        command.end(signal.SIGKILL)


@pytest.fixture
def port():
    with reserved_port() as number:
        yield number


def test_the_loop_drives_the_simulator_and_outlives_it(port, tmp_path):
    serve = "simulate", "--port", port, "--speed", 100
    url = f"opc.tcp://127.0.0.1:{port}"
    with ExitStack() as stack:
        server = stack.enter_context(started(tmp_path / "first.txt", *serve))
        server.until("Try:")
        words = "run", stored(), "--opcua", url, "--write", "--setpoint", "T1=50"
        loop = stack.enter_context(started(tmp_path / "run.txt", *words))
        loop.until("100 times real time")
        assert "(set 50)" in loop.until("written", 12)
        server.end(signal.SIGKILL)
        loop.until("Connection lost")
        loop.until("Still trying. Cannot reach")
        server = stack.enter_context(started(tmp_path / "second.txt", *serve))
        loop.until("Connected")
        loop.until("written", 12)
        assert loop.end(signal.SIGTERM) == 0
        assert "1 outage." in loop.until("Stopped after")
        assert server.end(signal.SIGINT) == 0
    assert "Traceback" not in loop.output.read_text() + server.output.read_text()

    (path,) = tmp_path.glob("heater-*.csv")
    record = pd.read_csv(path)
    restart = record["T1"].dropna().diff().idxmin()
    for part in record[:restart], record[restart:]:
        # Each server starts cold with its heaters off, whatever the loop wrote before.
        assert 0 < part["Q1.command"].dropna().iloc[0] <= 10
        assert part["T1"].max() > part["T1"].iloc[0] + 3
    done = record.dropna().query("status.str.startswith('written')")
    assert np.array_equal(done[["Q1", "Q2"]], done[["Q1.command", "Q2.command"]])


def make_certificate(folder, name, days=1, encoding="PEM", password=None):
    key = rsa.generate_private_key(65537, 2048)
    subject, now = x509.Name.from_rfc4514_string(f"CN={name}"), datetime.now(UTC)
    uri = x509.UniformResourceIdentifier(f"urn:test:{name}")
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=9))
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.SubjectAlternativeName([uri]), critical=False)
        .sign(key, hashes.SHA256())
    )
    encoding = getattr(serialization.Encoding, encoding)
    lock = serialization.NoEncryption()
    if password:
        lock = serialization.BestAvailableEncryption(password.encode())
    (folder / f"{name}.crt").write_bytes(certificate.public_bytes(encoding))
    (folder / f"{name}.key").write_bytes(
        key.private_bytes(encoding, serialization.PrivateFormat.PKCS8, lock)
    )


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    """The folder and URL of a server that wants a certificate and a password."""
    folder = tmp_path_factory.mktemp("secure")
    make_certificate(folder, "server", encoding="DER")
    make_certificate(folder, "client", password="key word")
    make_certificate(folder, "other")
    make_certificate(folder, "expired", days=-1)
    words = (
        "simulate --port 0 --speed 25 --user op "
        "--certificate server.crt --key server.key --client-certificate client.crt"
    )
    with started(folder / "out.txt", *words.split(), DDEEPC_OPCUA_PASSWORD=PASSWORD) as server:
        yield folder, server.until("Try:").split()[-1]


def keys(own="client", key=None, server="server"):
    return f"--certificate {own}.crt --key {key or own}.key --server-certificate {server}.crt"


@pytest.fixture
def run(secure, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(secure[0])
    monkeypatch.setenv("DDEEPC_OPCUA_KEY_PASSWORD", "key word")

    def run(flags, password=PASSWORD, url=secure[1]):
        monkeypatch.delenv("DDEEPC_OPCUA_PASSWORD", raising=False)
        if password:
            monkeypatch.setenv("DDEEPC_OPCUA_PASSWORD", password)
        fixed = [str(stored()), "--opcua", url, "--record", str(tmp_path / "record.csv")]
        code = main(["run", *fixed, "--steps", "4", *flags.split()])
        text = "".join(capsys.readouterr())
        assert PASSWORD not in text
        return code, text

    return run


def test_a_password_and_certificates_let_the_loop_write(run, tmp_path):
    code, text = run(f"--write --max-age inf --frozen-after T1=inf --user op {keys()}")
    assert code == 0, text
    record = pd.read_csv(tmp_path / "record.csv")
    assert len(record) == 4
    assert record["Q1"].max() > 0
    assert "never overwritten" in run(f"--user op {keys()}")[1]


@pytest.mark.parametrize(
    ("flags", "password", "message"),
    [
        (f"--user op {keys()}", "wrong", "refused the login"),
        (f"--user op {keys()}", None, "DDEEPC_OPCUA_PASSWORD"),
        (keys(), None, "refused the login"),
        (f"--user op {keys('other')}", PASSWORD, "trusts --certificate"),
        (f"--user op {keys(server='other')}", PASSWORD, "shows another certificate"),
        (f"--user op {keys(server='expired')}", PASSWORD, "is valid only from"),
        (keys(key="other"), None, "is not the key of"),
        (keys(server="absent"), None, "Cannot read absent.crt"),
        (f"{keys()} --certificate other.key", None, "is not a certificate"),
        (f"{keys()} --key other.crt", None, "is not a private key"),
        ("--certificate client.crt --key client.key", None, "--server-certificate together"),
        ("--user op", PASSWORD, "--plain-password"),
        ("--user op --plain-password", PASSWORD, "takes only secure connections"),
        ("--steps 0", None, "above 0"),
        ("--max-age nan", None, "above 0"),
        ("--frozen-after Q1=3", None, "NAME one of: T1, T2"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_no_record(run, tmp_path, flags, password, message):
    code, text = run(flags, password)
    assert code == 2
    assert message in text
    assert not list(tmp_path.iterdir())


def test_an_absent_server_is_an_error_at_the_start(run, port):
    code, text = run("", url=f"opc.tcp://127.0.0.1:{port}")
    assert code == 2
    assert "Cannot reach" in text


def test_a_plain_server_takes_a_password_on_request_and_is_never_a_fallback(run, tmp_path):
    words = "simulate", "--port", 0, "--speed", 100, "--user", "op"
    with started(tmp_path / "out.txt", *words, DDEEPC_OPCUA_PASSWORD=PASSWORD) as server:
        url = server.until("Try:").split()[-1]
        assert "offers no SignAndEncrypt" in run(f"--user op {keys()}", url=url)[1]
        words = "run", stored(), "--opcua", url, "--user", "op", "--plain-password"
        with started(tmp_path / "run.txt", *words, DDEEPC_OPCUA_PASSWORD=PASSWORD) as loop:
            loop.until("advised", 3)
            assert loop.end(signal.SIGINT) == 0
            loop.until("Recorded")


def test_simulate_names_a_bad_speed_and_a_taken_port(secure, capsys):
    taken = secure[1].rpartition(":")[2]
    for words, message in (["--speed", "0"], "above 0"), ([], "Choose another with --port"):
        assert main(["simulate", "--port", taken, *words]) == 2
        assert message in capsys.readouterr().err


def test_without_asyncua_help_works_and_the_commands_name_the_extra(port):
    script = f"""
import sys
sys.modules["asyncua"] = sys.modules["cryptography"] = None
from ddeepc.cli import main
for words in ["run", "a", "--opcua", "opc.tcp://127.0.0.1:{port}"], ["simulate", "--port", "0"]:
    assert main(words) == 2
    try:
        main([words[0], "--help"])
    except SystemExit as exit:
        assert exit.code == 0
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("usage: ddeepc") == 2
    assert done.stderr.count('pip install ".[opcua]"') == 2
