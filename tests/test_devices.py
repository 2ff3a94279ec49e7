"""Several devices and several hosts, each simulated by real processes on this machine."""

import json
import signal
import socket
import time

import numpy as np

import adamc_jax as am

from .helpers import NORMAL, assert_identical, call, finish, run, start_python

ON_DEVICES = """
import sys, jax
jax.config.update("jax_enable_x64", True)
import adamc_jax as am
from tests.helpers import NORMAL, call, run
assert jax.device_count() == int(sys.argv[2])
run(chains=1001, batch=1, steps=int(sys.argv[3]), checkpoint=sys.argv[1] + "/run.npz")
am.expectation(call, NORMAL, key=0).save(sys.argv[1] + "/task.npz")
"""


def test_an_uneven_split_gives_the_same_chains_on_1_2_and_8_devices(tmp_path):
    # The run on 8 devices also resumes what the run on 2 saved.
    for devices, steps in ((2, 256), (8, 512)):
        finish(start_python("-c", ON_DEVICES, tmp_path, devices, steps, devices=devices))
        alone, shared = run(chains=1001, batch=1, steps=steps), am.load(tmp_path / "run.npz")
        assert_identical((shared.chain_values, shared.theta), (alone.chain_values, alone.theta))
        task = am.expectation(call, NORMAL, key=0).chain_values
        np.testing.assert_allclose(am.load(tmp_path / "task.npz").chain_values, task, rtol=1e-12)


def test_a_chains_draws_do_not_depend_on_how_many_there_are():
    few, many = (run(chains=chains, batch=1, steps=512).chain_values for chains in (3, 1001))
    np.testing.assert_allclose(few, many[:3], rtol=1e-9)


# JAX would have Gloo listen on the address of the machine's name.
ON_LOOPBACK = """
import functools, sys
from jaxlib import _jax
connect = _jax.make_gloo_tcp_collectives
_jax.make_gloo_tcp_collectives = functools.partial(connect, hostname="127.0.0.1")
from adamc_jax.cli import main
sys.exit(main())
"""
MODELS = """
import functools, adamc_jax as am
from tests.helpers import NORMAL, SHIFT, call
chains = functools.partial(am.run, call, NORMAL.log_density, SHIFT, chains=5, batch=64, steps=2**17)
task = functools.partial(am.expectation, call, NORMAL)
"""


def start_two_hosts(*arguments):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    shared = [
        "-c",
        ON_LOOPBACK,
        "run",
        *arguments,
        "--json",
        "--coordinator",
        address,
        "--processes",
        2,
    ]
    return [start_python(*shared, "--process-id", index) for index in range(2)]


def test_two_hosts_match_one_and_resume_after_one_is_killed(tmp_path):
    (tmp_path / "models.py").write_text(MODELS)
    path = tmp_path / "run.npz"
    arguments = f"{tmp_path}/models.py:chains", "--checkpoint", path
    hosts = start_two_hosts(*arguments, "--steps", "1e9")
    try:
        deadline = time.monotonic() + 120
        while not path.exists() and hosts[0].poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
    finally:
        for host in reversed(hosts):
            host.kill()
    finish(hosts[1], -signal.SIGKILL)
    hosts[0].communicate()

    expected = run(chains=5, steps=2**17)
    assert 0 < am.load(path).evaluations < expected.evaluations
    first, second = (finish(host)[0] for host in start_two_hosts(*arguments))
    assert json.loads(first)["value"] == expected.value and second == ""
    assert_identical(am.load(path).chain_values, expected.chain_values)


def test_two_hosts_run_a_task(tmp_path):
    (tmp_path / "models.py").write_text(MODELS)
    first, _ = (finish(host)[0] for host in start_two_hosts(f"{tmp_path}/models.py:task"))
    np.testing.assert_allclose(
        json.loads(first)["value"], am.expectation(call, NORMAL, key=0).value, rtol=1e-12
    )
