"""Find the `qiskit_ionq.Session` that is open on a backend."""

from __future__ import annotations

import inspect
from collections import deque

from qiskit.providers import BackendV2

from ..._errors import InputError


def open_session(backend: BackendV2) -> str | None:
    """Return the id of the session that `backend.run` would put its jobs in.

    An open session leaves no trace but a wrapper around `run`, which other wrappers may hide.
    """
    from qiskit_ionq import Session

    wrappers, seen = deque([vars(backend).get("run")]), set()
    while wrappers:
        if id(wrapper := wrappers.popleft()) in seen or not callable(wrapper):
            continue
        seen.add(id(wrapper))
        inner = [getattr(wrapper, name, None) for name in ("__wrapped__", "func")]
        if inspect.isfunction(wrapper):
            inner += inspect.getclosurevars(wrapper).nonlocals.values()
            if wrapper.__module__ == Session.__module__:
                for session in (item for item in inner if isinstance(item, Session)):
                    return session.session_id
                raise InputError(
                    "A session is open, but this version of qiskit-ionq hides its id, so jobs "
                    "would escape its spending cap. Nothing was sent. In place of the with block, "
                    "call backend.set_options(extra_query_params={'session_id': ...})."
                )
        wrappers.extend(inner)
    return None
