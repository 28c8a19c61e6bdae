"""The ``rca-psf`` command.

`arguments` declares every command and its options, and imports nothing heavy, so that ``--help``
is quick. Each command's work is the function ``run`` in the module of its name.
"""

import argparse
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from importlib.metadata import version
from typing import Any

from .._base.errors import MissingExtraError, RCAError, RCAWarning
from .arguments import COMMANDS
from .messages import complain


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    args = _parser().parse_args(argv)
    warn_once = cache(lambda text: complain("warning", text, args))
    try:
        with warnings.catch_warnings(action="always", category=RCAWarning), _tidy_termination():
            warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
            _import_command(args.command).run(args)
        return 0
    except (RCAError, MissingExtraError) as error:
        complain("error", error, args)
    except MemoryError:
        complain("error", "Out of memory. Use fewer images or stars, or smaller stamps.", args)
    except BrokenPipeError:
        # Python flushes once more on exit, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        complain("error", f"{error}. Check the file's name and its permissions.", args)
    except KeyboardInterrupt:
        print("rca-psf: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    return 1


def _parser() -> argparse.ArgumentParser:
    description = "Build PSF models that vary over the field, and measure stars with them."
    parser = argparse.ArgumentParser("rca-psf", description=description)
    parser.add_argument(
        "--version", action="version", version=f"rca-psf {version('rca-photutils')}"
    )
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for declare in COMMANDS:
        text = declare.__doc__ or ""
        command = subparsers.add_parser(
            declare.__name__, help=text.split("\n")[0], description=text
        )
        declare(command)
        named = ((x.dest, flag) for x in command._actions for flag in reversed(x.option_strings))
        command.set_defaults(flags={name: flag for name, flag in named if flag.startswith("--")})
    return parser


def _import_command(name: str) -> Any:
    """Import a command's module with the garbage collector off.

    Modules live as long as the process, and searching them costs a quarter of the start-up time.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return import_module(f".{name}", __name__)
    finally:
        gc.freeze()
        if was_enabled:
            gc.enable()


@contextmanager
def _tidy_termination() -> Iterator[None]:
    """Let a scheduler or a closed terminal unwind the stack, so that scratch files are removed."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    with ExitStack() as stack:
        for number in numbers if is_main else []:
            if signal.getsignal(number) != signal.SIG_IGN:  # as nohup leaves it
                previous = signal.signal(number, lambda number, _: sys.exit(128 + number))
                stack.callback(signal.signal, number, previous or signal.SIG_DFL)
        yield
