"""What every command shares: warnings on standard error, and exit statuses without tracebacks."""

from __future__ import annotations

import logging
import os
from typing import Any

import click

from pyhf_gvm.errors import GVMError, InputError, printable


class Failure(click.ClickException):
    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(printable(message))
        self.exit_code = status  # type: ignore[misc]


class _Echo(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(f"Warning: {printable(record.getMessage())}", err=True)


class Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        logger, handler = logging.getLogger("pyhf_gvm"), _Echo(logging.WARNING)
        logger.addHandler(handler)
        propagate, logger.propagate = logger.propagate, False
        try:
            return super().invoke(ctx)
        except GVMError as error:
            raise Failure(str(error), 2 if isinstance(error, InputError) else 1) from None
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except MemoryError:
            raise Failure("Out of memory. Prune the model, or use fewer --jobs.") from None
        except Exception as error:
            if os.environ.get("PYHF_GVM_DEBUG"):
                raise
            raise Failure(
                f"internal error ({type(error).__name__}: {str(error)[:200]}). Please report it; "
                "PYHF_GVM_DEBUG=1 shows the traceback."
            ) from None
        finally:
            logger.removeHandler(handler)
            logger.propagate = propagate
