"""Numba's whole compiler, made to give a user's function Python's meaning. Imports Numba.

Where Numba would wrap an integer round, read past a table or use a variable that has no value, the
compiled function raises. Floats follow IEEE 754, as NumPy's do: 1.0 / 0.0 is infinite.
"""

import math
import operator
from types import FunctionType
from typing import Any

import numba
from numba import types
from numba.core import analysis, cgutils, compiler, ir, ir_utils
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.core.untyped_passes import InlineClosureLikes
from numba.extending import overload

_CHECKED = {operator.add: "sadd", operator.sub: "ssub", operator.mul: "smul"}
_DIVISIONS = (operator.floordiv, operator.mod, divmod)
_EXACT = (*_DIVISIONS, operator.lshift, operator.rshift, operator.and_, operator.or_, operator.xor)
_TO_INTEGER = (int, round, math.floor, math.ceil, math.trunc)
_BEYOND = 2.0**63
_OF_LLVM = "llvm.pow", "llvm.fabs"


def dispatcher(function: FunctionType) -> Any:
    return numba.njit(
        function,
        pipeline_class=_Compiler,
        boundscheck=True,
        error_model="numpy",
        forceinline=True,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        _nrt=False,
    )


def _real_power(base: Any, exponent: Any) -> Any:
    return base**exponent


def _require_value(has_value: bool) -> None:
    if not has_value:
        raise UnboundLocalError


@overload(_real_power, jit_options={"error_model": "numpy"}, strict=False)  # type: ignore[untyped-decorator]
def _typed_real_power(base: Any, exponent: Any) -> Any:
    if all(isinstance(kind, types.Integer | types.Boolean) for kind in (base, exponent)):
        return lambda base, exponent: (1.0 * base) ** (1.0 * exponent)
    return _real_power


overload(_require_value, strict=False)(lambda has_value: _require_value)


class _Rewriting(FunctionPass):  # type: ignore[misc]
    """A power of integers is an integer or a float by the sign of the exponent, but needs one type.

    It is a float, unless the function divides with a remainder, works on bits, or compiles only
    with an integer there. Then a negative exponent raises, unless it is written with a minus.
    """

    _name, prefers_floats = "python_meaning", True

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        state.status.fail_reason = None  # of the first attempt, if this is the second
        code = self._code = state.func_ir
        code._definitions = ir_utils.build_definitions(code.blocks)
        found = [s.value for block in code.blocks.values() for s in block.find_insts(ir.Assign)]
        operations = [v.value if isinstance(v, ir.Global) else _operation(v) for v in found]
        is_exact = any(operation is exact for operation in operations for exact in _EXACT)
        self._wants_floats = self.prefers_floats and not is_exact
        first = code.blocks[min(code.blocks)]
        # What is needed on entry may be used before it is set. A flag beside it tells.
        names = sorted(name for name in _live_on_entry(code.blocks) if name.isidentifier())
        self._flags = {name: first.scope.redefine(f"has_{name}", first.loc) for name in names}
        for block in code.blocks.values():
            self._block, body, block.body = block, block.body, []
            for flag in self._flags.values() if block is first else ():
                block.append(ir.Assign(ir.Const(False, block.loc), flag, block.loc))
            for statement in body:
                self._rewrite(statement)
        code._definitions = ir_utils.build_definitions(code.blocks)
        return True

    def _rewrite(self, statement: Any) -> None:
        target = statement.target if isinstance(statement, ir.Assign) else None
        for used in statement.list_vars():
            if used is not target and used.name in self._flags:
                self._new(self._call(_require_value, self._flags[used.name]))
        if target is not None:
            statement.value = self._replacement(statement.value)
        self._block.append(statement)
        if target is not None and target.name in self._flags:
            flag = self._flags[target.name]
            self._block.append(ir.Assign(ir.Const(True, target.loc), flag, target.loc))

    def _replacement(self, value: Any) -> Any:
        if _operation(value) is operator.pow and self._is_real(value.rhs):
            return self._call(_real_power, value.lhs, value.rhs)
        if isinstance(value, ir.Expr) and value.op == "build_list" and value.items:
            numbers = [ir_utils.guard(ir_utils.find_const, self._code, v) for v in value.items]
            items = value.items
            if set(map(type, numbers)) == {int, float}:  # a table has one type
                items = [self._new(ir.Const(float(number), value.loc)) for number in numbers]
            return ir.Expr.build_tuple(items, value.loc)  # a list would have to be allocated
        return value

    def _is_real(self, exponent: Any) -> bool:
        number = ir_utils.guard(ir_utils.find_const, self._code, exponent)
        if isinstance(number, int | float):
            return isinstance(number, int) and number < 0
        definition = ir_utils.guard(ir_utils.get_definition, self._code, exponent)
        return self._wants_floats or _operation(definition) is operator.neg

    def _call(self, function: Any, *arguments: Any) -> Any:
        named = self._new(ir.Global(function.__name__, function, self._block.loc))
        return ir.Expr.call(named, arguments, (), self._block.loc)

    def _new(self, value: Any) -> Any:
        variable = self._block.scope.redefine("$added", value.loc)
        self._block.append(ir.Assign(value, variable, value.loc))
        return variable


class _RewritingWithIntegers(_Rewriting):
    _name, prefers_floats = "python_meaning_with_integers", False


def _live_on_entry(blocks: dict[int, Any]) -> set[str]:
    uses, sets = analysis.compute_use_defs(blocks)
    live, size = {label: set(uses[label]) for label in blocks}, -1
    while size != (size := sum(map(len, live.values()))):
        for label in sorted(blocks, reverse=True):
            for target in blocks[label].terminator.get_targets():
                live[label] |= live[target] - sets[label]
    return live[min(blocks)]


def _operation(value: Any) -> Any:
    if not isinstance(value, ir.Expr) or value.op not in ("binop", "inplace_binop", "unary"):
        return None
    return value.immutable_fn if value.op == "inplace_binop" else value.fn


class _CheckedLower(Lower):  # type: ignore[misc]
    def lower_expr(self, result: Any, expression: Any) -> Any:
        signature = self.fndesc.calltypes.get(expression)
        operation, operands = _operation(expression), list[Any]()
        if expression.op == "call" and not (expression.kws or expression.vararg):
            operation = getattr(self.typeof(expression.func.name), "typing_key", None)
            operands = expression.args
        elif operation is not None:
            operands = expression.list_vars()
        kinds = [self.typeof(operand.name) for operand in operands]
        if signature and kinds and all(isinstance(k, types.Number | types.Boolean) for k in kinds):
            if operation in (min, max) and signature.return_type == types.float64:
                extreme = self._extreme("<" if operation is min else ">", operands)
                return self.context.cast(self.builder, extreme, types.float64, result)
            if getattr(signature.return_type, "dtype", signature.return_type) == types.int64:
                self._check(operator.pow if operation is pow else operation, operands)
        return super().lower_expr(result, expression)

    def _extreme(self, relation: str, operands: list[Any]) -> Any:
        """Python keeps the earlier one, unless a later compares as better: so also beside NaN."""
        best, *others = (self._cast_var(operand, types.float64) for operand in operands)
        for other in others:
            best = self.builder.select(
                self.builder.fcmp_ordered(relation, other, best), other, best
            )
        return best

    def _check(self, operation: Any, operands: list[Any]) -> None:
        """Before an operation that gives an int64."""
        builder = self.builder
        if operation in _TO_INTEGER and isinstance(self.typeof(operands[0].name), types.Float):
            x = self._cast_var(operands[0], types.float64)
            self._raise_if(builder.fcmp_unordered(">=", x, x.type(_BEYOND)))
            self._raise_if(builder.fcmp_unordered("<", x, x.type(-_BEYOND)))
            return
        a, b = (self._cast_var(operand, types.int64) for operand in (operands[0], operands[-1]))
        zero, least = a.type(0), a.type(-(2**63))
        if operation in _CHECKED:
            both = getattr(builder, _CHECKED[operation] + "_with_overflow")(a, b)
            self._raise_if(builder.extract_value(both, 1))
        elif operation in (operator.neg, abs, *_DIVISIONS):
            self._raise_if(builder.icmp_signed("==", a, least))
            if operation in _DIVISIONS:
                self._raise_if(builder.icmp_signed("==", b, zero))
        elif operation in (operator.lshift, operator.rshift):
            self._raise_if(builder.icmp_unsigned(">", b, b.type(63)))
            if operation is operator.lshift:
                self._raise_if(builder.icmp_signed("!=", builder.ashr(builder.shl(a, b), b), a))
        elif operation is operator.pow:
            self._raise_if(builder.icmp_signed("<", b, zero))
            x, y = (self._cast_var(operand, types.float64) for operand in operands)
            power, size = (builder.module.declare_intrinsic(n, [x.type]) for n in _OF_LLVM)
            estimate = builder.call(size, [builder.call(power, [x, y])])
            self._raise_if(builder.fcmp_ordered(">=", estimate, x.type(_BEYOND)))

    def _raise_if(self, fails: Any) -> None:
        with cgutils.if_unlikely(self.builder, fails):
            self.call_conv.return_user_exc(self.builder, ArithmeticError)


class _CheckedLowering(NativeLowering):  # type: ignore[misc]
    _name = "checked_lowering"

    @property
    def lowering_class(self) -> Any:
        return _CheckedLower


for _pass in _Rewriting, _RewritingWithIntegers, _CheckedLowering:
    register_pass(mutates_CFG=True, analysis_only=False)(_pass)


class _Compiler(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        """Numba tries them in turn."""
        return [self._pipeline(first) for first in (_Rewriting, _RewritingWithIntegers)]

    def _pipeline(self, rewriting: type) -> Any:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(rewriting, InlineClosureLikes)
        passes.passes = [
            (_CheckedLowering if p is NativeLowering else p, t) for p, t in passes.passes
        ]
        passes.finalize()
        return passes
