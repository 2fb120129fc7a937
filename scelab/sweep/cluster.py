"""The only file that knows about Dask."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any

from scelab.errors import InputError
from scelab.machine import threads

CONNECT_SECONDS = 10


@contextlib.contextmanager
def _client(scheduler: str | None, workers: int) -> Iterator[Any]:
    try:
        from distributed import Client, Nanny, Scheduler, SpecCluster
    except ImportError:
        raise InputError("Sweeps need Dask. Install scelab's [sweep] extra.") from None
    if scheduler:
        try:
            client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {scheduler} ({error}). Check the address, or leave out --scheduler."
            ) from None
        with client:
            yield client
        return
    # Everything is spelled out, so that no address comes from the environment and nothing listens beyond loopback.
    local = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    environment = {
        "SCELAB_THREADS": str(max(1, threads() // workers)),
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    options = local | {"nthreads": 1, "memory_limit": 0, "env": environment, "silence_logs": logging.ERROR}
    specs = {number: {"cls": Nanny, "options": options} for number in range(workers)}
    with (
        SpecCluster(specs, {"cls": Scheduler, "options": local | {"port": 0}}, silence_logs=logging.ERROR) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def run_all(
    work: Callable[..., Any], arguments: dict[str, tuple[Any, ...]], scheduler: str | None, workers: int | None
) -> Iterator[tuple[str, Any, BaseException | None]]:
    """(name, result, error) for each call as it ends. A call whose worker dies is run again on another."""
    with _client(scheduler, min(workers or threads(), len(arguments))) as client:
        from distributed import as_completed

        names = {client.submit(work, *given, pure=False): name for name, given in arguments.items()}
        for future in as_completed(list(names), loop=client.loop):
            try:
                result, failure = future.result(), None
            except Exception as error:
                result, failure = None, error
            yield names.pop(future), result, failure
