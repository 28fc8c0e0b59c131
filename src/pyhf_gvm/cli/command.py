"""What every command shares: warnings on standard error, and exit statuses without tracebacks."""

from __future__ import annotations

import logging
import os
from copy import copy
from typing import Any

import click

from pyhf_gvm.errors import GVMError, InputError, listing, printable


class Failure(click.ClickException):
    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(printable(message))
        self.exit_code = status  # type: ignore[misc]


class _Echo(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(f"Warning: {printable(record.getMessage())}", err=True)


def _refuse_second_values(command: click.Command, args: list[str]) -> None:
    """Of an option that takes one value, click would silently keep the last."""
    options = [copy(own) for own in command.params]
    single = [o for o in options if isinstance(o, click.Option) and not (o.multiple or o.is_flag)]
    for option in single:
        option.multiple = True
    keeping_all = click.Command(None, params=options)
    try:
        given = keeping_all.make_parser(click.Context(keeping_all)).parse_args(list(args))[0]
    except click.UsageError:  # the command's own parser reports it
        return
    for option in single:
        values = given.get(option.name or "")
        if isinstance(values, list) and len(different := list(dict.fromkeys(values))) > 1:
            raise InputError(
                f"{option.opts[-1]} takes one value, but was given {listing(different)}. Give it "
                "once, and run the command again for each other value."
            )


class Group(click.Group):
    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            _refuse_second_values(command, rest)
        return name, command, rest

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
