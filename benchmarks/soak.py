"""`ddeepc run` for 100,000 samples, against a simulator that is killed and started again.

    python -m benchmarks.soak [SAMPLES]

A client changes the set-points and the modes, and reads the page. It takes about twenty minutes.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pandas as pd
import psutil
from asyncua.sync import Client

import ddeepc
from ddeepc.live.transports.opcua import require_asyncua
from tests import heater
from tests.live.harness import reserved_port

HIGH, RATE, RESTARTS = 80.0, 15.0, 20
DDEEPC = sys.executable, "-m", "ddeepc"


def simulator(port: int) -> subprocess.Popen[str]:
    words = *DDEEPC, "simulate", "--port", str(port), "--speed", "1000"
    process = subprocess.Popen(words, stdout=subprocess.PIPE, text=True)
    next(line for line in process.stdout or [] if line.startswith("Try:"))
    return process


def operate(url: str, rng: np.random.Generator) -> None:
    changes = {"T1.setpoint": rng.uniform(30, 70), "T2.setpoint": rng.uniform(30, 60)}
    changes |= {name: rng.random() < 0.1 for name in ("Q2.manual", "T2.out_of_service")}
    with Client(url) as client:
        for name, value in changes.items():
            client.get_node(f"ns=2;s={name}").write_value(float(value))


def soak(samples: int, folder: Path, port: int, page: int) -> None:
    url, rng, record = (
        f"opc.tcp://127.0.0.1:{port}",
        np.random.default_rng(0),
        folder / "record.csv",
    )
    ddeepc.fit(heater.log(), u_limits=(0, 100), rate_limits=RATE).save(folder / "heater")
    nodes = [f"{name}=ns=2;s={name}" for name in ("Q2.manual", "T2.out_of_service", "loop.drift")]
    flags = [word for node in (*nodes, f"Q1.high={HIGH}") for word in ("--node", node)]
    flags += ["--write", "--probe", "--page-port", page, "--steps", samples, "--record", record]
    server, printed, memory = simulator(port), [], []
    words = map(str, [*DDEEPC, "run", folder / "heater", "--opcua", url, *flags])
    with (
        (folder / "events").open("w") as events,
        subprocess.Popen([*words], stdout=subprocess.PIPE, stderr=events, text=True) as loop,
    ):
        try:
            for count, line in enumerate(loop.stdout or [], 1):
                printed.append(float(line.split()[0]))
                if count % (samples // RESTARTS) == 0 and count < samples:
                    memory.append(psutil.Process(loop.pid).memory_info().rss / 1e6)
                    server.kill()
                    server.wait()
                    server = simulator(port)
                elif count % 200 == 100:
                    operate(url, rng)
                    with suppress(OSError):  # the loop may have just ended
                        build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{page}/state").read()
        finally:
            server.kill()
            loop.terminate()
    rows = pd.read_csv(record)
    commands = rows[["Q1.command", "Q2.command"]].to_numpy()
    outside = (commands < 0) | (commands > [HIGH, 100])
    # Where a row follows another at once, its command starts from that row's inputs.
    moves = np.abs(commands[1:] - rows[["Q1", "Q2"]].to_numpy()[:-1])
    print((folder / "events").read_text().splitlines()[-3])
    print(f"Rows lost: {len(set(printed) - set(rows['time']))} of {len(printed)}")
    print(f"Commands outside a limit: {outside.sum()}; a rate limit: {(moves > RATE + 1e-9).sum()}")
    print(f"Samples flagged as drift: {rows['status'].str.contains('drift').sum()}")
    held = rows["status"][rows["status"].str.startswith("held")]
    print(
        "Held:",
        held.str.replace(r" (at|from|to) [-0-9.]+", "", regex=True).value_counts().to_dict(),
    )
    print("Memory at each restart, MB:", *(f"{size:.1f}" for size in memory))


if __name__ == "__main__":
    require_asyncua()  # which also silences it
    started = time.monotonic()
    with tempfile.TemporaryDirectory() as scratch, reserved_port() as a, reserved_port() as b:
        soak(int(sys.argv[1]) if sys.argv[1:] else 100_000, Path(scratch), a, b)
    print(f"{time.monotonic() - started:.0f} s")
