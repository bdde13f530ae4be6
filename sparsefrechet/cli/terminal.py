"""What all commands share: printing, and turning errors into a message and an exit status."""

import json
import sys
import warnings
from typing import Any, NoReturn

import click

from ..errors import SparseFrechetError

NOT_OK, BAD_INPUT, INTERRUPTED = 1, 2, 130
_JSON = "sparsefrechet.json"


def _remember_json(context: click.Context, _: click.Parameter, value: bool) -> bool:
    context.meta[_JSON] = value
    return value


json_option = click.option("--json", "as_json", is_flag=True, callback=_remember_json, help="Print one JSON object.")
quiet_option = click.option("-q", "--quiet", is_flag=True, help="Print only what went wrong.")


def printable(text: str, encoding: str | None = None) -> str:
    """Spell out control characters, so that text from a file cannot steer the terminal."""
    text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    return text.encode(encoding or "utf-8", "backslashreplace").decode(encoding or "utf-8")


def say(text: str, err: bool = False) -> None:
    click.echo(printable(text, (sys.stderr if err else sys.stdout).encoding), err=err)


def say_json(value: Any) -> None:
    from ..batch.layout import to_json

    click.echo(to_json(value), nl=False)


def _stop(context: click.Context, message: str, status: int) -> NoReturn:
    if context.meta.get(_JSON):
        click.echo(json.dumps({"error": message}))
    say("\n".join(f"error: {line}" for line in message.split("\n")), err=True)
    context.exit(status)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"warning: {message}", err=True)


class Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except SparseFrechetError as error:
            _stop(ctx, str(error), BAD_INPUT)
        except KeyboardInterrupt:
            resumes = "; the same command goes on from here" if ctx.invoked_subcommand == "run" else ""
            _stop(ctx, f"interrupted{resumes}", INTERRUPTED)
        except BrokenPipeError:
            # Click ends quietly on this one.
            raise
        except (OSError, MemoryError) as error:
            from ..batch.orders import explain

            _stop(ctx, explain(error), NOT_OK)
