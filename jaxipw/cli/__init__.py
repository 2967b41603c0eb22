"""The `jaxipw` command. No module here imports JAX or pandas before a command needs them."""

from jaxipw.cli._process import main

__all__ = ["main"]
