"""Orders a circuit's instructions, gives their cells addresses, and writes them as the interpreter's code.

Long instructions that use each other's results element by element form a *chain*, which runs strip by strip. A result
that is used only within its chain needs the cells of just one strip, so rows of data cost little memory traffic.
"""

from collections import defaultdict
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ...cost import by_native
from .circuit import Instruction, is_cell, maker, position, results_of
from .library import CELL_BYTES, ELEMENTWISE, OPERATIONS, STRIP

#: As ``Instruction`` in program.h.
_RECORD = np.dtype(
    [(name, np.int32) for name in ("operation", "count", "span", "detail", "width", "height")]
    + [("table", np.int32, 4), ("advance", np.int32, 4)]
)
_OPCODES = {operation: number for number, operation in enumerate(OPERATIONS)}
#: ``linear`` in interpreter.h works on this many rows of its matrix at once.
_INTERLEAVED = 4


class Code(NamedTuple):
    """A program as the interpreter reads it. ``program.h`` describes its parts."""

    segments: list[np.ndarray]  # The instruction records of each segment.
    tables: np.ndarray
    weights: np.ndarray
    constants: np.ndarray  # The values of the first cells.
    cells: int

    @property
    def row_seconds(self) -> float:
        """The nominal seconds of one row."""
        records = np.concatenate(self.segments)
        terms = np.maximum(records["width"], 1) * records["count"].astype(float)
        products = np.isin(records["operation"], [_OPCODES["linear"], _OPCODES["dot"]])
        return by_native(len(records), float(terms[~products].sum()), float(terms[products].sum())).point


#: For each instruction that is needed, those whose cells it reads, and whether it reads each one's results element by
#: element and in order, so that the two can share a chain.
Sources = dict[int, dict[int, bool]]


def schedule(instructions: list[Instruction], segments: int) -> Code:
    sources = _sources(instructions)
    chains = _chains(instructions, sources)
    starts, local, cells = _allocate(instructions, sources, chains)

    writer = _Writer(instructions, local, segments)
    for chain in chains:
        writer.add(chain)

    codes = np.concatenate(writer.tables)
    varies = is_cell(codes)
    constants, addresses = np.unique(codes[~varies], return_inverse=True)
    makers, places = maker(codes[varies]), position(codes[varies])
    tables = np.empty(len(codes), np.int32)
    tables[~varies] = addresses
    tables[varies] = len(constants) + starts[makers] + np.where(local[makers], places % STRIP, places)

    records = [np.array(segment, _RECORD) for segment in writer.records]
    return Code(
        records, tables * CELL_BYTES, np.concatenate(writer.weights), constants.view(np.float64), len(constants) + cells
    )


def _chain_length(instruction: Instruction) -> int:
    """The length that its chain must have, or 0 if it runs alone."""
    count = instruction.operands.shape[1]
    fits = instruction.operation in ELEMENTWISE or instruction.operation == "accumulate"
    return count if fits and count > STRIP else 0


def _sources(instructions: list[Instruction]) -> Sources:
    sources: Sources = {}
    needed = {number for number, instruction in enumerate(instructions) if instruction.operation == "store"}
    for number in reversed(range(len(instructions))):
        if number not in needed:
            continue
        length = _chain_length(instructions[number])
        found: dict[int, bool] = {}
        operands = instructions[number].operands
        for row in operands if length else [operands.ravel()]:
            makers = maker(row[is_cell(row)])
            for source in set((np.unique(makers) if len(makers) > STRIP else makers).tolist()):
                other = instructions[source]
                in_step = length > 0 and other.operation in ELEMENTWISE and other.size == length
                found[source] = found.get(source, True) and in_step and np.array_equal(row, results_of(source, length))
        sources[number] = found
        needed.update(found)
    return dict(reversed(sources.items()))


def _chains(instructions: list[Instruction], sources: Sources) -> list[list[int]]:
    """The chains in running order. Each stage has the instructions that run alone, then one chain of each length."""
    lengths = {number: _chain_length(instructions[number]) for number in sources}

    def gap(source: int, in_step: bool) -> int:
        return int(lengths[source] > 0 and not in_step)

    # Each instruction is put in the earliest stage possible, then moved later if it can so join a reader's chain.
    stages: dict[int, int] = {}
    for number, found in sources.items():
        earliest = instructions[number].segment * len(instructions)
        stages[number] = max([earliest, *(stages[source] + gap(source, found[source]) for source in found)])
    latest: dict[int, int] = {}
    joins: dict[int, set[int]] = defaultdict(set)
    for number, found in reversed(sources.items()):
        if number in latest and latest[number] in joins[number]:
            stages[number] = latest[number]
        for source, in_step in found.items():
            limit = stages[number] - gap(source, in_step)
            latest[source] = min(limit, latest.get(source, limit))
            if in_step and instructions[source].segment == instructions[number].segment:
                joins[source].add(stages[number])

    def key(number: int) -> tuple[int, int, int]:
        return stages[number], lengths[number], 0 if lengths[number] else number

    return [list(chain) for _, chain in groupby(sorted(sources, key=key), key)]


def _allocate(
    instructions: list[Instruction], sources: Sources, chains: list[list[int]]
) -> tuple[np.ndarray, np.ndarray, int]:
    """Where each instruction's cells start, whether they are those of one strip, and how many cells there are."""
    chain_of = {number: index for index, chain in enumerate(chains) for number in chain}
    last_reader = {source: number for chain in chains for number in chain for source in sources[number]}
    local = np.zeros(len(instructions), bool)
    for source, reader in last_reader.items():
        local[source] = chain_of[source] == chain_of[reader]

    starts, cells = np.zeros(len(instructions), np.int64), 0
    spare: dict[tuple[bool, int], list[int]] = defaultdict(list)

    def kind(number: int) -> tuple[bool, int]:
        return (True, STRIP) if local[number] else (False, instructions[number].size)

    for chain in chains:
        spent = []
        for number in chain:
            if spare[kind(number)]:
                starts[number] = spare[kind(number)].pop()
            else:
                starts[number] = cells
                cells += kind(number)[1]
            for source in sources[number]:
                if last_reader[source] == number and local[source]:
                    spare[kind(source)].append(starts[source])
                elif last_reader[source] == number:
                    spent.append(source)  # The chain's later strips still read it.
        for source in spent:
            spare[kind(source)].append(starts[source])
    return starts, local, cells


class _Writer:
    """Collects the instruction records, and their tables of operands, which :func:`schedule` turns into addresses."""

    def __init__(self, instructions: list[Instruction], local: np.ndarray, segments: int) -> None:
        self.instructions, self.local = instructions, local
        self.records: list[list[tuple]] = [[] for _ in range(segments)]
        self.tables, self.table_size = [np.empty(0, np.int64)], 0
        self.weights = [np.empty(0)]
        self.weight_starts: dict[int, int] = {}

    def add(self, chain: list[int]) -> None:
        records = self.records[self.instructions[chain[0]].segment]
        for number in chain:
            instruction = self.instructions[number]
            if instruction.operation == "accumulate":
                records.append(self._record("clear", instruction.size, 1, [results_of(number, instruction.size)]))
        for number in chain:
            instruction = self.instructions[number]
            results, operands = results_of(number, instruction.size), instruction.operands
            count, detail, width, height = operands.shape[1], 0, 0, 0
            if instruction.operation == "accumulate":
                results = results[instruction.detail]
            elif instruction.operation == "linear":
                count, detail, width = instruction.size, self._weights(instruction.detail), count
            elif instruction.operation == "dot":
                count, (height, detail, width) = instruction.size, instruction.detail
            elif instruction.operation == "load":
                count, detail = instruction.size, instruction.detail
            elif instruction.operation == "store":
                detail = instruction.detail
            rows = [results, *operands]
            records.append(self._record(instruction.operation, count, len(chain), rows, (detail, width, height)))

    def _record(
        self, operation: str, count: int, span: int, rows: list[np.ndarray], details: tuple[int, int, int] = (0, 0, 0)
    ) -> tuple:
        starts, advances = [0] * 4, [0] * 4
        for index, row in enumerate(rows):
            repeats = span > 1 and ((is_cell(row[0]) and self.local[maker(row[0])]) or (row == row[0]).all())
            starts[index], advances[index] = self.table_size, int(not repeats)
            self.tables.append(row[:STRIP] if repeats else row)
            self.table_size += len(self.tables[-1])
        return _OPCODES[operation], count, span, *details, starts, advances

    def _weights(self, matrix: np.ndarray) -> int:
        if id(matrix) not in self.weight_starts:
            self.weight_starts[id(matrix)] = sum(map(len, self.weights))
            padded = np.pad(matrix, [(0, -len(matrix) % _INTERLEAVED), (0, 0)])
            self.weights.append(padded.reshape(-1, _INTERLEAVED, matrix.shape[1]).transpose(0, 2, 1).ravel())
        return self.weight_starts[id(matrix)]
