"""Point qiskit-ionq at a stand-in through the variables that it reads."""

from __future__ import annotations

import os

from .._errors import InputError

# Of the names that the client accepts, these outrank the others.
URL_VARIABLE, TOKEN_VARIABLE = "QISKIT_IONQ_API_URL", "QISKIT_IONQ_API_TOKEN"

# The (url, token) of each live stand-in. The newest holds the variables, and the user's own
# values return when the last one closes, in whatever order they close.
_live: list[tuple[str, str]] = []
_original: dict[str, str | None] = {}


def redirect(url: str, token: str) -> None:
    """Send the client to `url`, until `restore`."""
    if not _live:
        _original.update({n: os.environ.get(n) for n in (URL_VARIABLE, TOKEN_VARIABLE, "no_proxy")})
        # A proxy would carry the requests off this machine.
        exempt = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
        if exempt != "*":
            os.environ["no_proxy"] = f"{exempt},127.0.0.1" if exempt else "127.0.0.1"
    _live.append((url, token))
    os.environ[URL_VARIABLE], os.environ[TOKEN_VARIABLE] = url, token


def restore(url: str, token: str) -> None:
    """Undo one `redirect`."""
    _live.remove((url, token))
    if _live:
        os.environ[URL_VARIABLE], os.environ[TOKEN_VARIABLE] = _live[-1]
        return
    for name, value in _original.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def check() -> None:
    """Raise unless a plain `IonQProvider()` would use a stand-in's address and token."""
    from qiskit_ionq.helpers import resolve_credentials

    found = resolve_credentials()
    if (found["url"], found["token"]) in _live:
        return
    elsewhere = all(found["url"] != url for url, _ in _live)
    raise InputError(
        f"The stand-in needs qiskit-ionq to follow {URL_VARIABLE} and {TOKEN_VARIABLE} as it sets "
        f"them, but the client would use another {'address' if elsewhere else 'key'}. A .env file "
        "outranks the environment: comment out its IonQ lines while you rehearse. The client "
        "looks for that file in and above the working folder, or above its own installation."
    )
