"""The inner loops, written as LLVM vector code that Numba inlines into the kernels.

A *line* is 16 consecutive reals: the two least significant qubits, called the lanes. Gates act
on higher qubits only, so that they treat every lane alike and need no shuffles. A qubit is named
by its `shift`, the bit at which its digit starts in an index. Every array is contiguous.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

LINE = 16
CONTIGUOUS = -1

_INDEX = ir.IntType(64)
_WORD = ir.IntType(32)
_FAST = ("contract",)
#: The bits "flush to zero" and "denormals are zero" of x86's control register MXCSR.
_FLUSH_DENORMALS = 0x8040


class _Emitter:
    """Vector instructions on reals of one precision, as wide as the processor's registers."""

    def __init__(self, context: Any, builder: Any, real: Any) -> None:
        triple, _, features = context.codegen().magic_tuple()
        register = 64 if "+avx512f" in features else 32 if "+avx" in features else 16
        self.ir = builder
        self.x86 = triple.startswith("x86_64")
        self.real = context.get_data_type(real)
        self.itemsize = real.bitwidth // 8
        self.lanes = register // self.itemsize

    def _vector_at(self, pointer: Any, index: Any, lanes: int) -> Any:
        kind = ir.VectorType(self.real, lanes)
        return self.ir.bitcast(self.at(pointer, index), kind.as_pointer())

    def at(self, pointer: Any, index: Any) -> Any:
        return self.ir.gep(pointer, [_INDEX(index) if isinstance(index, int) else index])

    def load(self, pointer: Any, index: Any, lanes: int = 0) -> Any:
        address = self._vector_at(pointer, index, lanes or self.lanes)
        return self.ir.load(address, align=self.itemsize)

    def store(self, value: Any, pointer: Any, index: Any) -> None:
        address = self._vector_at(pointer, index, value.type.count)
        self.ir.store(value, address, align=self.itemsize)

    def shuffle(self, first: Any, second: Any, picks: list[int]) -> Any:
        return self.ir.shuffle_vector(first, second, ir.VectorType(_WORD, len(picks))(picks))

    def broadcast(self, pointer: Any, index: int) -> Any:
        empty = ir.VectorType(self.real, self.lanes)(None)
        first = self.ir.insert_element(empty, self.ir.load(self.at(pointer, index)), _WORD(0))
        return self.shuffle(first, empty, [0] * self.lanes)

    def multiply_add(self, left: Any, right: Any, total: Any) -> Any:
        product = self.ir.fmul(left, right, flags=_FAST)
        return product if total is None else self.ir.fadd(total, product, flags=_FAST)

    def least(self, first: Any, second: Any) -> Any:
        return self.ir.select(self.ir.icmp_signed("<", first, second), first, second)

    def offset(self, letters: Any, low: Any, high: Any) -> Any:
        """Where the two-qubit Pauli numbered `letters` lies within a group."""
        b = self.ir
        return b.or_(
            b.shl(b.and_(letters, _INDEX(3)), low), b.shl(b.lshr(letters, _INDEX(2)), high)
        )

    @contextlib.contextmanager
    def groups(self, size: Any, step: int, *shifts: Any) -> Iterator[Any]:
        """Loop over the multiples of `step` below `size` whose digits at `shifts` are zero."""
        b = self.ir
        mask = _INDEX(0)
        for shift in shifts:
            mask = b.or_(mask, b.shl(_INDEX(3), shift))
        entry, body, done = b.block, b.append_basic_block(), b.append_basic_block()
        b.branch(body)
        b.position_at_end(body)
        index = b.phi(_INDEX)
        index.add_incoming(_INDEX(0), entry)
        yield index
        following = b.and_(b.add(b.or_(index, mask), _INDEX(step)), b.not_(mask))
        index.add_incoming(following, b.block)
        b.cbranch(b.icmp_signed("<", following, size), body, done)
        b.position_at_end(done)

    def control_word(self, instruction: str, slot: Any) -> None:
        byte_pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte_pointer])
        name = f"llvm.x86.sse.{instruction}"
        function = cgutils.get_or_insert_function(self.ir.module, kind, name)
        self.ir.call(function, [self.ir.bitcast(slot, byte_pointer)])


def _inlined(emit: Callable[..., Any]) -> Any:
    """Make `emit(emitter, *values)` callable from Numba, with a tuple of arrays and integers.

    Arrays arrive as pointers, and the first one sets the precision. The result is an integer.
    """

    def typer(_typing_context: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, packed: Any) -> Any:
            values = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else context.cast(builder, value, kind, types.int64)
                for kind, value in zip(
                    arguments, cgutils.unpack_tuple(builder, packed[0]), strict=True
                )
            ]
            result = emit(_Emitter(context, builder, arguments[0].dtype), *values)
            return _INDEX(0) if result is None else result

        return types.int64(arguments), generate

    return intrinsic(typer)


@_inlined
def dense_gate(
    e: _Emitter, data: Any, source: Any, target: Any, size: Any, matrix: Any, low: Any, high: Any
) -> None:
    """Multiply `size` reals from `source` on by a 16 × 16 matrix; `target` may equal `source`."""
    offsets = [e.offset(_INDEX(letters), low, high) for letters in range(16)]
    # As many sums at once as fit in the registers: AVX-512 has 32 of them, the others 16.
    rows = 16 if e.lanes * e.itemsize == 64 else 8
    with e.groups(size, e.lanes, low, high) as index:
        inputs, outputs = (e.at(data, e.ir.add(start, index)) for start in (source, target))
        totals = [None] * 16
        for first in range(0, 16, rows):
            for column, offset in enumerate(offsets):
                value = e.load(inputs, offset)
                for row in range(first, first + rows):
                    entry = e.broadcast(matrix, 16 * row + column)
                    totals[row] = e.multiply_add(entry, value, totals[row])
        for total, offset in zip(totals, offsets, strict=True):
            e.store(total, outputs, offset)


@_inlined
def block_gate(
    e: _Emitter, data: Any, size: Any, blocks: Any, members: Any, low: Any, high: Any
) -> None:
    """Multiply in place by four 4 × 4 `blocks`, each on four of the Paulis in `members`."""
    b = e.ir
    with cgutils.for_range(b, _INDEX(4)) as loop:
        block = e.at(blocks, b.mul(loop.index, _INDEX(16)))
        letters = e.at(members, b.mul(loop.index, _INDEX(4)))
        entries = [e.broadcast(block, k) for k in range(16)]
        streams = [e.at(data, e.offset(b.load(e.at(letters, k)), low, high)) for k in range(4)]
        with e.groups(size, e.lanes, low, high) as index:
            totals = [None] * 4
            for column, stream in enumerate(streams):
                value = e.load(stream, index)
                for row in range(4):
                    totals[row] = e.multiply_add(entries[4 * row + column], value, totals[row])
            for total, stream in zip(totals, streams, strict=True):
                e.store(total, stream, index)


def _exchange_bit(e: _Emitter, first: Any, second: Any, bit: int) -> tuple[Any, Any]:
    """Exchange one bit of the lane number with the choice between two lines."""
    lower = [LINE + (k ^ bit) if k & bit else k for k in range(LINE)]
    upper = [LINE + k if k & bit else k ^ bit for k in range(LINE)]
    return e.shuffle(first, second, lower), e.shuffle(first, second, upper)


@_inlined
def exchange(e: _Emitter, data: Any, start: Any, size: Any, lane: Any, shift: Any) -> None:
    """Exchange in place the lane qubit at shift `lane` (0 or 2) with the qubit at `shift`."""
    b = e.ir
    streams = [e.at(data, b.add(start, b.shl(_INDEX(k), shift))) for k in range(4)]
    with b.if_else(b.icmp_signed("==", lane, _INDEX(0))) as branches:
        for branch, bit in zip(branches, (1, 4), strict=True):
            with branch, e.groups(size, LINE, shift) as index:
                lines = [e.load(stream, index, LINE) for stream in streams]
                for i, j, which in ((0, 1, bit), (2, 3, bit), (0, 2, 2 * bit), (1, 3, 2 * bit)):
                    lines[i], lines[j] = _exchange_bit(e, lines[i], lines[j], which)
                for line, stream in zip(lines, streams, strict=True):
                    e.store(line, stream, index)


@_inlined
def environment(
    e: _Emitter, data: Any, left: Any, right: Any, size: Any, out: Any, low: Any, high: Any
) -> None:
    """Set the 16 × 16 `out` to the product of two vectors, summed over all other qubits."""
    b = e.ir
    zero = ir.VectorType(e.real, e.lanes)(None)
    slots = [cgutils.alloca_once(b, zero.type) for _ in range(16)]
    with cgutils.for_range(b, _INDEX(4)) as row, cgutils.for_range(b, _INDEX(4)) as column:
        lefts, rights = (
            [
                e.at(data, b.add(b.add(start, b.shl(digit, high)), b.shl(_INDEX(k), low)))
                for k in range(4)
            ]
            for start, digit in ((left, row.index), (right, column.index))
        )
        for slot in slots:
            b.store(zero, slot)
        with e.groups(size, e.lanes, low, high) as index:
            values = [e.load(stream, index) for stream in rights]
            for i, stream in enumerate(lefts):
                factor = e.load(stream, index)
                for value, slot in zip(values, slots[4 * i : 4 * i + 4], strict=True):
                    b.store(e.multiply_add(factor, value, b.load(slot)), slot)
        # Adding neighbouring lanes of pairs of registers leaves the 16 sums side by side.
        sums = [b.load(slot) for slot in slots]
        evens, odds = (list(range(k, 2 * e.lanes, 2)) for k in (0, 1))
        while len(sums) * e.lanes > 16:
            sums = [
                b.fadd(e.shuffle(first, second, evens), e.shuffle(first, second, odds))
                for first, second in zip(sums[::2], sums[1::2], strict=True)
            ]
        corner = e.at(out, b.add(b.mul(row.index, _INDEX(64)), b.mul(column.index, _INDEX(4))))
        for k in range(16):
            total = b.extract_element(sums[k // e.lanes], _WORD(k % e.lanes))
            b.store(total, e.at(corner, 16 * (k // 4) + k % 4))


@contextlib.contextmanager
def _lines(e: _Emitter, count: Any, mask: Any) -> Iterator[tuple[Any, Any]]:
    """Loop over the lines of `count` reals: the index, and the same spread over the `mask` bits."""
    b = e.ir
    slot = cgutils.alloca_once_value(b, _INDEX(0))
    with cgutils.for_range_slice(b, _INDEX(0), count, _INDEX(LINE)) as (index, _):
        spread = b.load(slot)
        yield index, spread
        b.store(b.and_(b.add(b.or_(spread, b.not_(mask)), _INDEX(LINE)), mask), slot)


@_inlined
def gather(
    e: _Emitter, tile: Any, start: Any, size: Any, data: Any, base: Any, length: Any, mask: Any
) -> None:
    """Fill `size` reals of `tile` from `data`, varying the `mask` bits of the index `base`.

    What lies past the `length` of the data reads as zero; only a contiguous tile may reach there.
    """
    b = e.ir
    tile, data, count = e.at(tile, start), e.at(data, base), e.least(size, b.sub(length, base))
    with _lines(e, count, mask) as (index, spread):
        e.store(e.load(data, spread, LINE), tile, index)
    with cgutils.for_range_slice(b, count, size, _INDEX(LINE)) as (index, _):
        e.store(ir.VectorType(e.real, LINE)(None), tile, index)


@_inlined
def scatter(
    e: _Emitter, tile: Any, start: Any, size: Any, data: Any, base: Any, length: Any, mask: Any
) -> None:
    """Write back what `gather` read."""
    tile, data, count = e.at(tile, start), e.at(data, base), e.least(size, e.ir.sub(length, base))
    with _lines(e, count, mask) as (index, spread):
        e.store(e.load(tile, index, LINE), data, spread)


@_inlined
def to_boundary(e: _Emitter, data: Any) -> Any:
    """The index of the first element of `data` that starts a cache line."""
    b = e.ir
    return b.udiv(b.and_(b.neg(b.ptrtoint(data, _INDEX)), _INDEX(63)), _INDEX(e.itemsize))


@_inlined
def flush_denormals(e: _Emitter, _data: Any) -> Any:
    """Treat denormals, which are slow on x86, as zero in this thread; return the old mode."""
    if not e.x86:
        return None
    slot = cgutils.alloca_once(e.ir, _WORD)
    e.control_word("stmxcsr", slot)
    mode = e.ir.load(slot)
    e.ir.store(e.ir.or_(mode, _WORD(_FLUSH_DENORMALS)), slot)
    e.control_word("ldmxcsr", slot)
    return e.ir.zext(mode, _INDEX)


@_inlined
def restore_denormals(e: _Emitter, _data: Any, mode: Any) -> None:
    """Undo `flush_denormals`."""
    if e.x86:
        e.control_word("ldmxcsr", cgutils.alloca_once_value(e.ir, e.ir.trunc(mode, _WORD)))
