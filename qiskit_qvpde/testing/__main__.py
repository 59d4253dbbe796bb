"""Serve the stand-in for IonQ's API until interrupted."""

from __future__ import annotations

import argparse
import contextlib
import time

from .._errors import InputError
from ._environment import TOKEN_VARIABLE, URL_VARIABLE
from ._stand_in import IonQStandIn


def main() -> None:
    """Start the stand-in and print the variables that point a client at it."""
    parser = argparse.ArgumentParser(prog="python -m qiskit_qvpde.testing", description=__doc__)
    parser.add_argument("--port", type=int, default=0, help="the port (default: any free one)")
    try:
        service = IonQStandIn(port=parser.parse_args().port)
    except InputError as error:
        parser.error(str(error))
    with service, contextlib.suppress(KeyboardInterrupt):
        print(f"export {URL_VARIABLE}={service.url}")
        print(f"export {TOKEN_VARIABLE}={service.token}", flush=True)
        while True:
            time.sleep(3600)


if __name__ == "__main__":
    main()
