"""The threads of the linear algebra libraries."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@contextmanager
def one_thread() -> Iterator[None]:
    """Our arrays are too small for further threads to pay, and they would take the cores of other workers."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


@cache
def _libraries() -> Any:
    """Finding them takes longer than planning a small grid."""
    return ThreadpoolController()
