"""*Wide* numbers, mantissa · 2^exponent, for rates and probabilities that would underflow a double.

Arrays keep the two as the real and imaginary parts of a complex number. A plain float is then such
a number too, with the exponent 0. In compiled code a value is a pair of LLVM vectors.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

_ZERO_EXPONENT = -1e30
_WHOLE = 2.0**52  # Adding this leaves a small whole number in a double's lowest bits.
_BIAS = 1023


def widen(mantissa: NDArray, natural_exponent: NDArray) -> NDArray[np.complex128]:
    """mantissa · e^exponent"""
    power = natural_exponent / math.log(2)
    whole = np.floor(power)
    fraction, exponent = np.frexp(mantissa * np.exp2(power - whole))
    return fraction + 1j * np.where(fraction == 0, _ZERO_EXPONENT, whole + exponent)


def narrow(values: NDArray) -> NDArray[np.float64]:
    """The nearest doubles."""
    if not np.iscomplexobj(values):
        return values
    with np.errstate(over="ignore", invalid="ignore"):
        return np.ldexp(values.real, np.clip(values.imag, -3000, 3000).astype(np.int32))


def log_size(values: NDArray) -> NDArray[np.float64]:
    """ln |value|"""
    with np.errstate(divide="ignore"):
        return np.log(np.abs(values.real)) + math.log(2) * values.imag


def quotient(top: NDArray, bottom: NDArray) -> NDArray[np.float64]:
    """top / |bottom|, and NaN where that is zero."""
    with np.errstate(all="ignore"):
        ratio = np.where(bottom.real == 0, np.nan, top.real / np.abs(bottom.real))
        return narrow(ratio + 1j * (top.imag - bottom.imag))


class Arithmetic:
    """LLVM code for wide numbers. Mantissas are rescaled to [1, 2) only when stored or divided."""

    def __init__(self, builder: Any, vector: Any) -> None:
        self.builder, self.vector = builder, vector
        self.bits = ir.VectorType(ir.IntType(64), vector.count)

    def constant(self, value: float) -> Any:
        kind = self.bits if isinstance(value, int) else self.vector
        return kind([value] * kind.count)

    def _larger(self, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered(">", a, b), a, b)

    def _power(self, exponent: Any) -> Any:
        """2^exponent, or 0 if that is too small."""
        build = self.builder
        exponent = self._larger(exponent, self.constant(-1.0 * _BIAS))
        biased = build.bitcast(build.fadd(exponent, self.constant(_WHOLE + _BIAS)), self.bits)
        return build.bitcast(build.shl(biased, self.constant(52)), self.vector)

    def normal(self, value: tuple[Any, Any]) -> tuple[Any, Any]:
        build, (mantissa, exponent) = self.builder, value
        field = build.lshr(build.bitcast(mantissa, self.bits), self.constant(52))
        whole = build.bitcast(self.constant(_WHOLE), self.bits)
        field = build.or_(build.and_(field, self.constant(0x7FF)), whole)
        own = build.fsub(build.bitcast(field, self.vector), self.constant(_WHOLE + _BIAS))
        is_zero = build.fcmp_ordered("==", mantissa, self.constant(0.0))
        exponent = build.select(is_zero, self.constant(_ZERO_EXPONENT), build.fadd(exponent, own))
        return build.fmul(mantissa, self._power(build.fneg(own))), exponent

    def fadd(self, a: tuple[Any, Any], b: tuple[Any, Any]) -> tuple[Any, Any]:
        build, exponent = self.builder, self._larger(a[1], b[1])
        one, other = (build.fmul(m, self._power(build.fsub(e, exponent))) for m, e in (a, b))
        return build.fadd(one, other), exponent

    def fsub(self, a: tuple[Any, Any], b: tuple[Any, Any]) -> tuple[Any, Any]:
        return self.fadd(a, (self.builder.fneg(b[0]), b[1]))

    def fmul(self, a: tuple[Any, Any], b: tuple[Any, Any]) -> tuple[Any, Any]:
        return self.builder.fmul(a[0], b[0]), self.builder.fadd(a[1], b[1])

    def fdiv(self, a: tuple[Any, Any], b: tuple[Any, Any]) -> tuple[Any, Any]:
        return self.normal((self.builder.fdiv(a[0], b[0]), self.builder.fsub(a[1], b[1])))
