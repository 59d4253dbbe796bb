"""Variational quantum solution of partial differential equations."""

from ._errors import QVPDEWarning

__all__ = ["QVPDEWarning"]
