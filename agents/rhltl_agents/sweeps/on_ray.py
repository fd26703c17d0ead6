"""Runs cells as Ray tasks."""

import logging
import os
import socket
from collections.abc import Generator, Sequence
from typing import Any

from rhltl_agents.extras import require_extra
from rhltl_agents.sweeps.cells import Cell, Outcome, run_cell
from rhltl_agents.sweeps.local import ONE_THREAD, RETRIES
from rhltl_gym import InputError

LOCAL = "local"

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 5


def _connect(address: str, workers: int) -> Any:
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    host, _, port = address.removeprefix("ray://").rpartition(":")
    if address == LOCAL or host in (_LOOPBACK, "localhost"):
        # Otherwise Ray swaps the loopback address for the machine's own, and listens on every interface.
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
    if address not in (LOCAL, "auto"):
        # The address is tried first, because Ray would retry a dead one for minutes.
        try:
            socket.create_connection((host.strip("[]") or _LOOPBACK, int(port)), _CONNECT_SECONDS).close()
        except (OSError, ValueError, OverflowError) as error:
            raise InputError(
                f"No Ray cluster answers at {address!r} ({error}). Give its head's HOST:PORT."
            ) from None

    import ray
    from ray._private import ray_constants

    options: dict[str, Any] = {}
    if address == LOCAL:
        # The caller may have imported Ray before the environment variable above was set.
        ray_constants.ENABLE_RAY_CLUSTER = False
        options = {"num_cpus": workers, "include_dashboard": False, "_node_ip_address": _LOOPBACK}
    try:
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)
    except (ConnectionError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
        raise InputError(f"Can't use Ray at {address!r}: {error}") from None
    return ray


def run_on_ray(
    cells: Sequence[Cell], address: str, workers: int
) -> Generator[tuple[Cell, Outcome], None, None]:
    """Run the cells as Ray tasks, and yield each cell with its outcome as it finishes.

    `address` is a cluster's address, or LOCAL to start Ray here with `workers` processes, on loopback only.
    """
    require_extra("ray", "A sweep on Ray")
    ray = _connect(address, workers)
    try:
        remote = ray.remote(num_cpus=1, max_retries=RETRIES, runtime_env={"env_vars": ONE_THREAD})(run_cell)
        pending = {remote.remote(*cell.arguments()): cell for cell in cells}
        while pending:
            (finished,), _ = ray.wait(list(pending))
            try:
                outcome = ray.get(finished)
            except ray.exceptions.RayError as error:
                outcome = {"error": f"{type(error).__name__}: {error}"}
            yield pending.pop(finished), outcome
    finally:
        ray.shutdown()
