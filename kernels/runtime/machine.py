"""The compiled routine that runs a list of instructions, and the assembler of such lists.

Registers hold Python objects, and the main instruction calls one: a kernel's launcher, the pool's
`take`, `operator.add`, BLAS, MPI. So numbers keep Python's meaning and storage is counted as it is
elsewhere, yet between two built-in functions no Python runs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.kernels.compiler.abi import LIST_ITEMS, PAYLOAD, TUPLE_ITEMS, TYPE
from opdsl.kernels.compiler.primitives import call_c, on_stack, words_at
from opdsl.kernels.counters import address_of
from opdsl.kernels.runtime.launch import built_in

_CALL, _MOVE, _PACK, _CLEAR, _COUNT, _JUMP, _UNLESS, _DIFFERENT, _OTHER_TYPE, _RETURN = range(10)
# Words of a program's context.
_CODE, _NONE, _INTERRUPT, _REGISTERS, _IS_ATOMIC, _FAILED_AT = range(6)
_ON_STACK, _MAX_ARGUMENTS = 256, 256
_TURNS = 255  # of a loop, between the chances that other Python threads get
_MAX_RETRIES = 2


class Place:
    """A register, or an item of one of the two lists that a program is called with."""

    __slots__ = ("word",)

    def __init__(self, word: int) -> None:
        self.word = word


def item(index: int, which: int = 0) -> Place:
    return Place(4 * index + 2 * which + 1)


class Label:
    """A point in the code."""

    position = -1


class Derived:
    """A constant that is worked out again when the same code is finished for other subjects."""

    def __init__(self, function: Callable[..., Any], *subjects: Any) -> None:
        self.function, self.subjects, self.value = function, subjects, function(*subjects)


class Assembler:
    """An operand is a `Place`, or any other object as a constant."""

    def __init__(self) -> None:
        self._code: list[int | Label | Derived] = []
        self._constants: list[Any] = []
        self._marked: list[Label] = []
        self._registers = 1  # the first takes what is thrown away
        self._discarded = Place(-1)

    def register(self) -> Place:
        self._registers += 1
        return Place(-self._registers)

    def call(self, function: Any, *arguments: Any) -> Place:
        result = self.register()
        self._counted(_CALL, result, function, *arguments)
        return result

    def do(self, function: Any, *arguments: Any) -> None:
        """A call whose result holds no storage."""
        self._counted(_CALL, self._discarded, function, *arguments)

    def pack(self, *items: Any) -> Place:
        result = self.register()
        self._counted(_PACK, result, *items)
        return result

    def move(self, target: Place, source: Any) -> None:
        self._add(_MOVE, target, source)

    def clear(self, place: Place) -> None:
        self._add(_CLEAR, place)

    def count(self, counter: str, more: int) -> None:
        if more:
            self._code += _COUNT, address_of(counter), more

    def mark(self, label: Label) -> None:
        label.position = len(self._code)
        self._marked.append(label)

    def jump(self, label: Label) -> None:
        """Signals are handled on the way back."""
        self._add(_JUMP, label)

    def jump_unless(self, condition: Any, label: Label) -> None:
        self._add(_UNLESS, condition, label)

    def jump_unless_same(self, value: Any, other: Any, label: Label) -> None:
        self._add(_DIFFERENT, value, other, label)

    def jump_unless_type(self, value: Any, kind: type, label: Label) -> None:
        self._add(_OTHER_TYPE, value, kind, label)

    def give(self, result: Any) -> None:
        self._add(_RETURN, result)

    def checkpoint(self) -> int:
        return len(self._code)

    def extend(self, other: "Assembler") -> None:
        """Append code that was assembled apart, with `share`."""
        shift = len(self._code)
        for label in other._marked:
            label.position += shift
        self._code += other._code

    def share(self) -> "Assembler":
        """An empty list of instructions, with the same registers and constants."""
        return _Part(self)

    def finish(
        self, is_atomic: bool = False, others: dict[Any, Any] | None = None
    ) -> Callable[..., Any]:
        """The built-in function of two lists. An atomic one puts Ctrl-C off until its end, by
        making the interrupted call again. `others` stand in for the subjects of constants."""
        kept: list[Any] = [self._constants]

        def resolved(word: Label | Derived) -> int:
            if isinstance(word, Label):
                return word.position
            kept.append(word.function(*map(others.get, word.subjects)) if others else word.value)
            return id(kept[-1])

        code = np.array([w if isinstance(w, int) else resolved(w) for w in self._code], np.int64)
        words = self._registers, int(is_atomic), 0
        return built_in(_run, code, None, KeyboardInterrupt, words=words, kept=kept)

    def _counted(self, instruction: int, result: Place, *operands: Any) -> None:
        assert instruction == _PACK or len(operands) <= _MAX_ARGUMENTS
        self._code += instruction, result.word, len(operands), *map(self._word, operands)

    def _add(self, instruction: int, *operands: Any) -> None:
        self._code += instruction, *map(self._word, operands)

    def _word(self, operand: Any) -> int | Label | Derived:
        if isinstance(operand, Label | Derived):
            return operand
        if isinstance(operand, Place):
            return operand.word
        self._constants.append(operand)
        return id(operand)


class _Part(Assembler):
    def __init__(self, whole: Assembler) -> None:
        super().__init__()
        self._whole, self._constants = whole, whole._constants

    def register(self) -> Place:
        return self._whole.register()


def failed_at(program: Any) -> int:
    """The position of the last instruction of this program that raised."""
    return int(program.__self__[_FAILED_AT])


def was_signalled(program: Any) -> bool:
    """Whether it was a signal's handler that raised."""
    code = program.__self__.kept[0][0]
    return bool(code[failed_at(program)] == _JUMP)


def _cell(word: int, registers: int, items: int) -> int:
    """The address at which a place keeps its object."""
    if word < 0:
        return registers + 8 * ~word
    chosen: int = words_at(items)[(word >> 1) & 1]
    return words_at(chosen + LIST_ITEMS)[0] + 8 * (word >> 2)  # type: ignore[no-any-return]


def _read(word: int, registers: int, items: int) -> int:
    if word < 0 or word & 1:
        return words_at(_cell(word, registers, items))[0]  # type: ignore[no-any-return]
    return word


def _put(cell: int, value: int) -> None:
    """Takes over a reference to the value."""
    old = words_at(cell)[0]
    words_at(cell)[0] = value
    call_c("Py_DecRef", old)


def _run(bound: int, items: int, _: int) -> int:
    context = words_at(words_at(bound + PAYLOAD)[0])
    code = words_at(words_at(context[_CODE] + PAYLOAD)[0])
    count, stack, passed = context[_REGISTERS], on_stack(_ON_STACK), on_stack(_MAX_ARGUMENTS)
    registers = stack if count <= _ON_STACK else call_c("PyMem_Malloc", 8 * count)
    for k in range(count):
        words_at(registers)[k] = 0
    at = result = turns = interrupts = 0
    while True:
        instruction, first = code[at], code[at + 1]
        if instruction == _CALL:
            length = code[at + 2]
            for k in range(length):
                words_at(passed)[k] = _read(code[at + 3 + k], registers, items)
            value = call_c("PyObject_Vectorcall", words_at(passed)[0], passed + 8, length - 1, 0)
            if value:
                _put(_cell(first, registers, items), value)
                at += 3 + length
            elif (
                context[_IS_ATOMIC]
                and interrupts < _MAX_RETRIES
                and call_c("PyErr_ExceptionMatches", context[_INTERRUPT]) & 1
            ):
                call_c("PyErr_Clear")
                interrupts += 1
            else:
                break
        elif instruction == _CLEAR:
            value = 0 if first < 0 else context[_NONE]
            call_c("Py_IncRef", value)
            _put(_cell(first, registers, items), value)
            at += 2
        elif instruction == _COUNT:
            words_at(first)[0] += code[at + 2]
            at += 3
        elif instruction == _MOVE:
            value = _read(code[at + 2], registers, items)
            call_c("Py_IncRef", value)
            _put(_cell(first, registers, items), value)
            at += 3
        elif instruction == _PACK:
            length = code[at + 2]
            made = call_c("PyTuple_New", length)
            if made == 0:
                break
            for k in range(length):
                value = _read(code[at + 3 + k], registers, items)
                call_c("Py_IncRef", value)
                words_at(made + TUPLE_ITEMS)[k] = value
            _put(_cell(first, registers, items), made)
            at += 3 + length
        elif instruction == _JUMP:
            if first < at:
                turns += 1
                if turns & _TURNS == 0:
                    call_c("PyEval_RestoreThread", call_c("PyEval_SaveThread"))
                if call_c("PyErr_CheckSignals") & 1:
                    break
            at = first
        elif instruction == _UNLESS:
            truth = call_c("PyObject_IsTrue", _read(first, registers, items)) & 3
            if truth == 3:
                break
            at = at + 3 if truth else code[at + 2]
        elif instruction == _RETURN:
            if interrupts:
                call_c("PyErr_SetNone", context[_INTERRUPT])
            else:
                result = _read(first, registers, items)
                call_c("Py_IncRef", result)
            break
        else:
            value = _read(first, registers, items)
            if instruction == _OTHER_TYPE:
                value = words_at(value + TYPE)[0]
            at = at + 4 if value == _read(code[at + 2], registers, items) else code[at + 3]
    if result == 0:
        context[_FAILED_AT] = at
    for k in range(count):
        if words_at(registers)[k]:
            call_c("Py_DecRef", words_at(registers)[k])
    if registers != stack:
        call_c("PyMem_Free", registers)
    return result
