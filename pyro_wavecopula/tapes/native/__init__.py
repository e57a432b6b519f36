"""Runs a tape that was recorded for one row on any number of rows, without torch's overhead for each operation.

``lower`` turns the tape into arithmetic on single numbers, which ``circuit`` simplifies, ``schedule`` orders, and
``interpreter.h`` runs on eight rows at a time. ``kernel`` joins these steps. No machine code is generated: the
interpreter is the same for every model, and is an optional extension module that is built at installation.
"""
