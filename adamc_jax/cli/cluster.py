"""Joining the other hosts of a job."""

import ipaddress
import os
import socket

import jax


def join(coordinator: str, processes: int, index: int) -> None:
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdigit()):
        raise ValueError(f"--coordinator must be HOST:PORT, such as head:29500, got {coordinator}.")
    # That service would swallow SIGTERM, and the command does not use it.
    jax.config.update("jax_enable_preemption_service", False)
    # With detection on, SLURM's variables would leave each process a single GPU.
    jax.distributed.initialize(
        coordinator,
        processes,
        index,
        coordinator_bind_address=_bind_address(host, port) if index == 0 else None,
        cluster_detection_method="deactivate",
    )


def _bind_address(host: str, port: str) -> str:
    """The named interface, unless the name leads this machine elsewhere than it leads the others.

    Debian and Ubuntu resolve a machine's own name to 127.0.1.1.
    """
    if chosen := os.environ.get("JAX_COORDINATOR_BIND_ADDRESS"):
        return chosen
    name = host.strip("[]")
    try:
        found = [str(entry[4][0]) for entry in socket.getaddrinfo(name, None)]
    except OSError as error:
        raise ValueError(f"--coordinator names {host}, which is unknown here: {error}") from error
    misleads = any(ipaddress.ip_address(address).is_loopback for address in found)
    return f"[::]:{port}" if misleads and name not in ("localhost", *found) else f"{host}:{port}"
