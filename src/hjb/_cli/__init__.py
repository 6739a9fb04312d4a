"""The command line. Each command is a module that is imported only when it is run."""

import importlib
import os
import sys
from typing import Any

import click

from hjb import __version__
from hjb._cli.messages import say, showing_warnings
from hjb._errors import InputError, SolveError, suggest

_COMMANDS = {
    "solve": "Solve a problem file or a catalogue model.",
    "compare": "Check a solution against an explicit one, or a simulation.",
    "sweep": "Solve over ranges of parameters.",
    "optimize": "Find the best parameters in a box.",
    "calibrate": "Find the parameters that reproduce given numbers.",
    "simulate": "Run the process itself under the computed policy.",
    "validate": "Recompute the published figures of the catalogue.",
    "list": "List the catalogue's models.",
    "show": "Print a model's equation, parameters and problem file.",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _COMMANDS:
            # A submodule called `list` would hide the builtin here.
            module = "listing" if cmd_name == "list" else cmd_name
            return importlib.import_module(f"{__name__}.{module}").command
        if ctx.resilient_parsing:
            return None
        is_file = os.path.isfile(cmd_name)
        hint = f"Try: hjb solve {cmd_name}" if is_file else suggest(cmd_name, _COMMANDS)
        raise click.UsageError(f"'{cmd_name}' is not a command. {hint}", ctx)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        """Run a command, and turn whatever goes wrong into one message and an exit code."""
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="replace")
        try:
            with showing_warnings():
                return super().invoke(ctx)
        except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
            raise
        except InputError as error:
            code, message = 2, str(error)
        except SolveError as error:
            code, message = 3, str(error)
        except MemoryError:
            code, message = 3, "There is not enough memory. Ask for a looser tolerance."
        except OSError as error:
            code, message = 2, str(error)
        except KeyboardInterrupt:
            code, message = 130, "Interrupted."
        except Exception as error:
            if os.environ.get("HJB_DEBUG"):
                raise
            code = 70
            message = (
                f"hjb itself is at fault ({type(error).__name__}: {error}). Run again with "
                "HJB_DEBUG=1 to see where, and please report it."
            )
        say(f"error: {message}")
        ctx.exit(code)


@click.group("hjb", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="hjb", message="%(prog)s %(version)s")
def main() -> None:
    """Solve stochastic control and ruin problems, with an error estimate on every number.

    \b
    Start with:  hjb solve technology-investment --plot value.png
    Exit codes:  0 solved, 2 bad input, 3 no trustworthy answer.
    """
