"""Runs a tape that was recorded for one row on any number of rows, without torch's cost for each operation.

``lower`` turns the tape into arithmetic on single numbers, which ``circuit`` simplifies, ``schedule`` orders, and
``machine.c`` interprets for eight rows at a time. ``kernel`` joins them. No code is generated: the interpreter is the
same for every model, and is compiled once in a process.
"""
