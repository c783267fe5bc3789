"""Pyro keeps its handlers in one list for all threads, so only one thread may use it at a time."""

import threading

PYRO_LOCK = threading.RLock()
