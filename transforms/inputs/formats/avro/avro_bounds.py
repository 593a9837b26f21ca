"""Tells which messages or blocks hold exactly their Avro records, without decoding them.

A columnar decoder reads records end to end, so one that is cut short would take in bytes of the
next, and one message or file would change how others are read. Only those that pass may be
concatenated for that decoder.

The check is strict. It also fails rare but legal forms, such as an array with a negative block
count, and it cannot check a recursive schema. What does not pass is decoded alone, more slowly.

`layout` compiles a schema to a short program, and the kernel `whole_records` runs it over bytes.
"""

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Ints, Mask, kernel
from fastgame_beam.transforms.inputs.formats.avro.avro_schemas import AvroSchema, AvroType
from fastgame_beam.transforms.inputs.formats.limits import MAX_NESTING

Bytes = NDArray[np.uint8]

# An instruction is an operation and an argument. Those up to _BLOCK start by reading a number.
#
#   _LONG, _INT  the number is the value
#   _BYTES       skips as many bytes as the number says
#   _ENUM        the number must be below the argument
#   _UNION       the same, and it picks one of the _JUMPs that follow
#   _BLOCK       the number counts an array's or map's next items; at 0, goes to the argument
#   _REPEAT      ends an item; the argument is its _BLOCK
#   _FIXED       skips as many bytes as the argument says
#   _BOOLEAN     reads one byte
#   _JUMP        goes to the argument
#   _END         ends a record
_LONG, _INT, _BYTES, _ENUM, _UNION, _BLOCK, _REPEAT, _FIXED, _BOOLEAN, _JUMP, _END = range(11)
_SIMPLE = {"long": (_LONG, 0), "int": (_INT, 0), "bytes": (_BYTES, 0), "string": (_BYTES, 0)}
_SIMPLE |= {"boolean": (_BOOLEAN, 0), "float": (_FIXED, 4), "double": (_FIXED, 8)}


def layout(schema: AvroSchema) -> Ints | None:
    """The instructions that walk a record, unless the schema is recursive.

    The result has a row of (operation, argument) for each instruction. A recursive schema gives
    None.
    """
    if schema.recursive:
        return None
    code: list[list[int]] = []

    def add(operation: int, argument: int = 0) -> list[int]:
        code.append([operation, argument])
        return code[-1]

    def walk(part: AvroType) -> None:
        if part.kind in _SIMPLE:
            add(*_SIMPLE[part.kind])
        elif part.kind == "fixed":
            add(_FIXED, min(part.declared["size"], 2**40))
        elif part.kind == "enum":
            add(_ENUM, len(part.declared["symbols"]))
        elif part.kind == "union":
            add(_UNION, len(part.parts))
            # First comes a table with a jump for each branch, then the branches. The jumps' targets
            # are filled in once they are known.
            exits = []
            for entry, branch in [(add(_JUMP), branch) for branch in part.parts]:
                entry[1] = len(code)
                walk(branch)
                exits.append(add(_JUMP))
            for jump in exits:
                jump[1] = len(code)
        elif part.kind in ("array", "map"):
            start = len(code)
            block = add(_BLOCK)
            if part.kind == "map":
                add(_BYTES)
            walk(part.parts[0])
            add(_REPEAT, start)
            block[1] = len(code)
        else:
            for field in part.parts:
                walk(field)

    walk(schema.root)
    add(_END)
    return np.array(code, np.int64)


@kernel
def starting_with(data: Bytes, starts: Ints, prefix: Bytes) -> Mask:
    """Whether `data` has `prefix` at each of `starts`. There must be room for it at each.

    It picks out the messages that begin with one schema's header, before they are checked.
    """
    found = np.ones(len(starts), np.bool_)
    for row in range(len(starts)):
        for at in range(len(prefix)):
            if data[np.uint64(starts[row] + at)] != prefix[at]:
                found[row] = False
                break
    return found


@kernel
def whole_records(
    code: Ints, data: Bytes, starts: Ints, ends: Ints, counts: Ints
) -> tuple[Mask, Bytes]:
    """Checks that each span `data[starts[i]:ends[i]]` is exactly `counts[i]` records, one or more.

    `code` is the schema's `layout`. Returns which spans pass, and the bytes of those end to end.
    Indices are made unsigned to spare numba's check for negative ones.
    """
    whole = np.zeros(len(starts), np.bool_)
    left = np.empty(MAX_NESTING + 1, np.int64)  # items still to come in each open array or map
    joined = np.empty(np.sum(ends - starts), np.uint8)
    size = 0
    for row in range(len(starts)):
        at = starts[row]
        end = ends[row]
        step = 0  # the next instruction
        depth = 0  # open arrays and maps
        done = 0  # records
        while at <= end:  # Any `break` but the one at _END fails the span.
            operation = code[np.uint64(step), 0]
            argument = code[np.uint64(step), 1]
            step += 1
            number = 0
            if operation <= _BLOCK:
                # Read a varint: 7 bits a byte, with the top bit set on all but the last.
                word = shift = 0
                byte = 128
                while byte >= 128 and at < end and shift < 70:
                    byte = np.int64(data[np.uint64(at)])  # type: ignore[assignment]
                    word |= (byte & 127) << shift
                    at += 1
                    shift += 7
                # Decoders differ on numbers that are too long for their type.
                if byte >= 128 or (shift == 70 and byte > 1) or (operation != _LONG and shift > 35):
                    break
                # Undo the zigzag coding, which keeps the sign in the lowest bit.
                number = (word >> 1) ^ -(word & 1)
                if operation > _INT and number < 0:
                    break
            if operation == _INT:
                if not -(2**31) <= number < 2**31:
                    break
            elif operation == _BYTES:
                at += number
            elif operation in (_ENUM, _UNION):
                if number >= argument:
                    break
                if operation == _UNION:
                    step = code[np.uint64(step + number), 1]
            elif operation == _BLOCK:
                if number:
                    left[depth] = number
                    depth += 1
                else:
                    step = argument
            elif operation == _REPEAT:
                # Go on to the next item, or after the last one back to read the next block's count.
                left[depth - 1] -= 1
                step = argument + 1
                if not left[depth - 1]:
                    step = argument
                    depth -= 1
            elif operation == _FIXED:
                at += argument
            elif operation == _BOOLEAN:
                if at == end or data[at] > 1:
                    break
                at += 1
            elif operation == _JUMP:
                step = argument
            elif operation == _END:
                step = 0
                done += 1
                if done >= counts[row]:
                    whole[row] = at == end and done == counts[row]
                    break
        if whole[row]:
            start = starts[row]
            for at in range(end - start):
                joined[np.uint64(size + at)] = data[np.uint64(start + at)]
            size += end - start
    return whole, joined[:size]
