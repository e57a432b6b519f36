"""The command line that the example models share."""

import argparse


def positive(text):
    if not text.isdigit() or not int(text):
        raise argparse.ArgumentTypeError(f"must be a positive integer, not {text!r}")
    return int(text)


def example_parser(description, steps, data_help=None):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    if data_help:
        parser.add_argument("--data", metavar="PATH", help=data_help)
    parser.add_argument("--steps", type=positive, default=steps)
    parser.add_argument("--seed", type=int, default=0)
    return parser
