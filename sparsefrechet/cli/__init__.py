"""The command ``sparsefrechet``. Each command imports what it needs when it runs, so that --help is quick."""

import click

from .._version import __version__
from .doctor import doctor
from .jobs import init, run, validate
from .show import cond, show
from .terminal import Commands

__all__ = ["main"]


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="sparsefrechet", message="%(prog)s %(version)s")
def main() -> None:
    """Higher-order Frechet derivatives of matrix functions on large sparse matrices.

    \b
    To begin:
      sparsefrechet init
      sparsefrechet run jobs.yaml
    """


for _command in (init, validate, run, show, cond, doctor):
    main.add_command(_command)
