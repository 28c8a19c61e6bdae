"""Printing the package's messages, with the command's flags in place of Python's arguments."""

import re
import sys
from argparse import Namespace

_SETTING = re.compile(r"`(\w+)(?:=([^`]+))?`")


def with_flags(message: object, args: Namespace) -> str:
    """Rewrite `max_stars` as --max-stars, and `mask='none'` as --mask none."""

    def flag(found: re.Match[str]) -> str:
        name, value = found.groups()
        if name not in args.flags:
            return found[0]
        if value in (None, "True"):
            return args.flags[name]
        return args.flags[name] + " " + re.sub(r"""^['"](\w+)['"]$""", r"\1", value)

    return _SETTING.sub(flag, str(message))


def say(message: object, args: Namespace) -> None:
    """Print a note, unless the user asked for quiet."""
    if not getattr(args, "quiet", False):
        # A file's name may hold what the terminal's encoding does not.
        encoding = sys.stdout.encoding or "utf-8"
        text = with_flags(message, args).encode(encoding, "backslashreplace").decode(encoding)
        print(text, flush=True)


def complain(kind: str, message: object, args: Namespace) -> None:
    """Print a warning or an error on one line."""
    print(f"rca-psf: {kind}:", *with_flags(message, args).splitlines(), file=sys.stderr)
