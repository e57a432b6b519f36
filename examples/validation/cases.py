"""Every validation case: ``model, args = CASES[name]()``."""

import argparse

import effects
import general
import hierarchical

CASES = hierarchical.CASES | effects.CASES | general.CASES


def case_name(text):
    """An argparse type for the name of a case."""
    if text not in CASES:
        raise argparse.ArgumentTypeError(f"no case {text!r}; choose from {', '.join(CASES)}")
    return text
