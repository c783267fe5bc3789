"""``--scheduler``: fitting and labelling on the workers of a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager

from mixmod._core.data.table import SEND_TO_CLUSTER

_PATIENCE = 10  # Seconds to wait for the scheduler, and again for a first worker.


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Make any cluster the active one, which then takes the fits of a search and the windows of an image."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask; install mixmod with its [dask] extra") from None
    try:
        client = Client(address, timeout=_PATIENCE)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, _PATIENCE)
        except TimeoutError:
            raise ValueError(f"the Dask scheduler at {address} has no workers; start some") from None
        yield


@contextmanager
def sending_rows(wanted: bool) -> Iterator[None]:
    """Have each fit hand its rows to the workers."""
    if not wanted:
        yield
        return
    from mixmod._core.data.dask_table import sent_to_cluster

    token = SEND_TO_CLUSTER.set(sent_to_cluster)
    try:
        yield
    finally:
        SEND_TO_CLUSTER.reset(token)
