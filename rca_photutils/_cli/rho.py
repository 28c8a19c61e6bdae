"""``rca-psf rho``: the rho statistics of tables of stars."""

from argparse import Namespace
from functools import partial

from .._base.atomic import check_outputs
from .._diagnostics.rho import rho_statistics
from .._results.writing import table_format, write_all, write_table
from .messages import say


def run(args: Namespace) -> None:
    """Print the statistics, or write them."""
    check_outputs([args.output], args.tables, args.overwrite)
    if args.output:
        table_format(args.output)
    bins = {name: getattr(args, name) for name in ("min_sep", "max_sep", "bin_size")}
    rho = rho_statistics(args.tables, **{k: v for k, v in bins.items() if v is not None})
    say(f"{rho.meta['stars']} stars, {'' if rho.meta['reserved'] else 'not '}reserved", args)
    if args.output:
        write_all({args.output: partial(write_table, rho)}, args.overwrite)
        say(f"Wrote {args.output}", args)
        return
    for name in rho.colnames[2:]:
        rho[name].format = ".1e"
    rho["theta"].format = ".3g"
    say("\n".join(rho.pformat(max_lines=-1, max_width=-1)), args)
