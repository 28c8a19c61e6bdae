"""The ``rca-psf`` command."""

import argparse
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any

from .._base.errors import RCAError, RCAWarning
from .._base.extras import MissingExtraError
from .messages import complain

# Each is a module here with `add_parser(subparsers)` and `run(args)`, and named as its command.
COMMANDS: list[str] = [
    # in the order of --help
    "build",
    "batch",
    "photometry",
    "info",
    "report",
    "export",
    "demo",
    "study",
]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    args = _parser().parse_args(argv)
    try:
        with _plain_warnings(args), _tidy_termination():
            return import_module(f".{args.command}", __name__).run(args)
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


class _Version(argparse.Action):
    """Looks the version up only when asked, since that scans the installed packages."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print("rca-psf", import_module("rca_photutils").__version__)
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rca-psf",
        description="Build and use super-resolved PSF models that vary over the field.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in COMMANDS:
        import_module(f".{name}", __name__).add_parser(subparsers)
        command = subparsers.choices[name]
        options = [action for action in command._actions if action.option_strings]
        command.set_defaults(flags={option.dest: _long_flag(option) for option in options})
    return parser


def _long_flag(option: argparse.Action) -> str:
    return next(flag for flag in option.option_strings if flag.startswith("--"))


@contextmanager
def _plain_warnings(args: argparse.Namespace) -> Iterator[None]:
    """Show each warning once, as a line without the source code that raised it."""
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            complain("warning", message, args)

    with warnings.catch_warnings(action="always", category=RCAWarning):
        warnings.showwarning = show
        yield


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
