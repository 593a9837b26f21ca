"""Array types, the decorators that compile loops with numba, and bit operations for those loops.

A *kernel* is a function over arrays that runs as machine code. A *word* is 64 bits.

Loops that run once for each event or counter would be far too slow in Python. An `@intrinsic` below
emits one LLVM instruction, and can be called only from compiled code. It returns numba's pair of a
signature, such as `word(word)`, and a function that generates the code.
"""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import event
from numba.extending import intrinsic
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Words = NDArray[np.uint64]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Fusing a multiplication with an addition only removes a rounding.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
COMPILING = "Compiling for this machine, which takes up to 20 s and which later runs skip"


class _Notice(event.Listener):
    """Tells the user why the run pauses when a kernel is compiled. A cached one fires no event."""

    def on_start(self, compiling: Any) -> None:
        function = getattr(compiling.data["dispatcher"], "py_func", None)  # perhaps not ours
        if str(getattr(function, "__module__", "")).startswith("fastgame_beam."):
            logging.getLogger("fastgame_beam.progress").info(COMPILING, extra={"once": True})

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(function: _Function) -> _Function:
    """Compiles a function on first use, and keeps the machine code on disk.

    numba caches beside the source, or in the user's cache folder where that is read-only.
    With neither writable, every process compiles for itself.
    """
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(nogil=True, **_OPTIONS)(function)


def inline(function: _Function) -> _Function:
    """Compiles a helper into each kernel that calls it."""
    return numba.njit(inline="always", **_OPTIONS)(function)


@intrinsic
def leading_zeros(context: Any, word: Any) -> Any:
    """The number of zero bits above the highest one; 64 for zero."""
    return word(word), lambda c, builder, s, args: builder.ctlz(
        args[0], c.get_constant(numba.boolean, False)
    )


@intrinsic
def trailing_zeros(context: Any, word: Any) -> Any:
    """The number of zero bits below the lowest one; 64 for zero."""
    return word(word), lambda c, builder, s, args: builder.cttz(
        args[0], c.get_constant(numba.boolean, False)
    )


@intrinsic
def count_ones(context: Any, word: Any) -> Any:
    """The number of one bits."""
    return word(word), lambda c, builder, s, args: builder.ctpop(args[0])


@intrinsic
def prefetch(context: Any, address: Any) -> Any:
    """Hints that an address will be written soon. Any address is harmless."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        # The flags mean: for a write, keep in all cache levels, data and not instructions.
        builder.call(hint, [builder.inttoptr(arguments[0], pointer), flag(1), flag(3), flag(1)])
        return target.get_dummy_value()

    return numba.void(address), generate


@inline
def mix(word: Any) -> Any:
    """The SplitMix64 finaliser: a public bijection of 64-bit words. Never used for noise."""
    word = np.uint64(word)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))
