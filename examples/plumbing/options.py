"""The command lines of the model scripts."""

import argparse
import contextlib
import math
import sys

from plumbing.datafiles import POLLS_HELP, THEFTS_HELP, DataError


def for_ard(description, argv):
    parser = _parser(description)
    parser.add_argument("--rows", type=positive, default=200)
    parser.add_argument("--predictors", type=positive, default=40)
    parser.add_argument("--sparsity", type=float, default=0.5, help="share of the coefficients that are zero")
    args = parser.parse_args(argv)
    if not 0 <= args.sparsity <= 1:
        parser.error("--sparsity must be between 0 and 1")
    return args


def for_bctm(description, argv):
    return _parser(description, data_help=THEFTS_HELP).parse_args(argv)


def for_election(description, argv):
    return _parser(description, data_help=POLLS_HELP).parse_args(argv)


def positive(text):
    """An argparse type for a count."""
    if not text.isdigit() or not int(text):
        raise argparse.ArgumentTypeError(f"must be a positive integer, not {text!r}")
    return int(text)


def multiplier(text):
    """An argparse type for a positive real number."""
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")
    return float(text)


@contextlib.contextmanager
def exit_on_bad_data():
    """If a data file is malformed, end the script with the error's message and no traceback."""
    try:
        yield
    except DataError as error:
        print(error, file=sys.stderr)
        sys.exit(1)


def _parser(description, data_help=None):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    if data_help:
        parser.add_argument("--data", metavar="PATH", help=data_help)
    parser.add_argument("--steps", type=positive, default=2000, help="of SVI; default: %(default)s")
    parser.add_argument("--effort", type=multiplier, default=1.0, help="multiplies the time that the check may take")
    parser.add_argument("--seed", type=int, default=0)
    return parser
