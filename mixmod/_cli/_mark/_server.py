"""Serving the page from a thread, on a free port of this computer alone."""

import secrets
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn

from mixmod._cli._mark._guard import Guard
from mixmod._cli._mark._routes import application
from mixmod._cli._mark._session import Session
from mixmod._cli._terminal import uninterrupted

_PATIENCE = 5  # Seconds for requests that are under way when the command ends.


@contextmanager
def serving(session: Session, has_browser: bool) -> Iterator[str]:
    """Gives the page's address, which can be opened at once."""
    # Asyncio sends small answers without delay only on a socket that is declared as TCP.
    with socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.listen()
        port, token = listener.getsockname()[1], secrets.token_urlsafe(24)
        config = uvicorn.Config(
            Guard(application(session, token, has_browser), port, token),
            loop="asyncio",
            http="h11",
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",
            access_log=False,
            proxy_headers=False,
            server_header=False,
        )
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            yield f"http://127.0.0.1:{port}/{token}/"
        finally:
            with uninterrupted():
                session.stop()  # It waits for any edit that is being saved.
                server.should_exit = True
                thread.join(_PATIENCE)
