"""Comparisons, choices, and the functions of an entry that have a kink.

At a kink, a derivative is the mean of those on its two sides, as a central difference gives it. The chain
rule would then be wrong for smooth functions that are made of kinks, such as abs(u)**2 at zero. Since zero is
the equilibrium of most systems, the usual products of that kind have rules of their own.
"""

from collections.abc import Callable

from dolfhjb.dynamics.compiled import instructions
from dolfhjb.systems.tracing.entry import ONE, Entry, Scalar, is_zero, key_of, operate


def less(a: Scalar, b: Scalar) -> Scalar:
    return operate(instructions.LESS, a, b)


def less_equal(a: Scalar, b: Scalar) -> Scalar:
    return operate(instructions.LESS_EQUAL, a, b)


def not_equal(a: Scalar, b: Scalar) -> Scalar:
    return less(a, b) + less(b, a)


def where(condition: Scalar, a: Scalar, b: Scalar) -> Scalar:
    """condition * a + (1 - condition) * b. What has the weight zero may be NaN."""
    return _weighted(a, condition) + _weighted(b, 1 - condition)


def side(a: Scalar) -> Scalar:
    """The sign, but 1 at zero. So side(a) * a is abs(a), with the derivatives of its right side."""
    return 1 - 2 * less(a, 0.0)


def absolute(a: Scalar) -> Scalar:
    return _with_square(operate(instructions.ABS, a), lambda: a * a)


def square_root(a: Scalar) -> Scalar:
    root = operate(instructions.SQRT, a)
    if isinstance(a, Entry) and _is_sum_of_squares(a):  # else the root may be NaN, and its square with it
        return _with_square(root, lambda: a)
    return root


def maximum(a: Scalar, b: Scalar) -> Scalar:
    return _either(_step(b, a), a, b)


def minimum(a: Scalar, b: Scalar) -> Scalar:
    return _either(_step(a, b), a, b)


def sign(a: Scalar) -> Scalar:
    if not isinstance(a, Entry):
        return less(0.0, a) - less(a, 0.0)

    def times(other: Entry) -> Scalar:
        """Where both factors vanish, as in sign(u) * min(abs(u), 5), the product is taken from the right."""
        jumps = (1 - not_equal(a, 0.0)) * not_equal(other, 0.0)
        return side(a) * _from_the_right(other, a) * (1 - jumps)

    return _with_rule(less(0.0, a) - less(a, 0.0), times)


def _weighted(a: Scalar, weight: Scalar) -> Scalar:
    if is_zero(a) or is_zero(weight):
        return 0.0
    if isinstance(weight, Entry):
        return operate(instructions.SELECT, a, weight)
    return weight * a


def _step(a: Scalar, b: Scalar) -> Scalar:
    """1 where a < b, 0 where a > b, and a half where they are equal."""
    return (less(a, b) + less_equal(a, b)) / 2


def _either(weight: Scalar, a: Scalar, b: Scalar) -> Scalar:
    return _with_square(where(weight, a, b), lambda: where(weight, a * a, b * b))


def _with_rule(a: Scalar, rule: Callable[[Entry], Scalar | None]) -> Scalar:
    """``a`` as an atom of its own, whose products with other entries follow the rule."""
    if not isinstance(a, Entry):
        return a
    atom = a if list(a.terms.values()) == [1.0] else a.recorder.operate(instructions.MULTIPLY, a, 1.0)
    a.recorder.product_rules[next(iter(atom.terms))] = rule
    return atom


def _with_square(a: Scalar, square: Callable[[], Scalar]) -> Scalar:
    def times(other: Entry) -> Scalar | None:
        if isinstance(atom, Entry) and other.terms.keys() == atom.terms.keys():
            return next(iter(other.terms.values())) * square()
        return None

    atom = _with_rule(a, times)
    return atom


def _is_sum_of_squares(a: Entry) -> bool:
    def is_square(atom: int) -> bool:
        operation = a.recorder.operations.get(atom)
        if operation is None:
            return atom == ONE
        return operation.code == instructions.MULTIPLY and key_of(operation.a) == key_of(operation.b)

    return all(factor > 0 and is_square(atom) for atom, factor in a.terms.items())


def _from_the_right(entry: Entry, a: Entry) -> Scalar:
    """The entry, recorded anew with side(a) * a in place of abs(a)."""
    recorder = entry.recorder
    kink = recorder.known_result(instructions.ABS, a)
    if kink is None:
        return entry
    (first,) = kink.terms
    renewed: dict[int, Scalar] = {first: side(a) * a}

    def anew(old: Scalar) -> Scalar:
        if not isinstance(old, Entry) or max(old.terms) < first:
            return old
        return sum(factor * atom_anew(atom) for atom, factor in old.terms.items())

    def atom_anew(atom: int) -> Scalar:
        if atom < first or atom not in recorder.operations:
            return 1.0 if atom == ONE else Entry(recorder, {atom: 1.0})
        if atom not in renewed:
            code, left, right = recorder.operations[atom]
            renewed[atom] = recorder.operate(code, anew(left), anew(right))
        return renewed[atom]

    return anew(entry)
