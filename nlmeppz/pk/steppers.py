"""One step of each ODE method, on all lanes at once. Importing this module needs numba.

`work` is the workspace of `lanes`, `count` the number of lanes in use, and `rhs` the address of
the compiled right-hand side. A step reads STATE and STEP, and leaves the new state in POINT and
its error in DEFECT.
"""

from collections.abc import Callable
from importlib import import_module
from math import prod, sqrt
from typing import Any

import numpy as np

from nlmeppz._extras import require
from nlmeppz.pk.lanes import (
    BLOCK,
    COMMON,
    COMMON_FLOOR,
    DEFECT,
    DONE,
    ERROR,
    FUEL,
    K1,
    K2,
    K3,
    K4,
    K5,
    K6,
    LANES,
    LARGEST,
    LENGTH,
    MEMORY,
    OWN_FLOOR,
    PART,
    PEAK,
    POINT,
    PROPOSAL,
    SCRATCH,
    SLOPE,
    START,
    STATE,
    STEP,
    TIME,
)

numba = require("numba", "A model with differential equations")
ir = import_module("llvmlite.ir")

# No kernel allocates, so reference counts, which would cost more than the arithmetic, are off.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
kernel = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)

_ORDER = 6


def _extrapolation_weights(lowest: int) -> np.ndarray:
    """Weights that take results with `lowest` to `_ORDER` substeps to a substep of zero."""
    used = range(lowest, _ORDER + 1)
    weights = [prod(n / (n - m) for m in used if m != n) for n in used]
    return np.array([0.0] * lowest + weights)


_BEST = _extrapolation_weights(1)
_GAP = _BEST - _extrapolation_weights(2)


@numba.extending.intrinsic
def _evaluate(_: Any, rhs: Any, work: Any, count: Any) -> tuple[Any, Callable]:
    """Call the function at address `rhs`, which fills SLOPE from TIME and POINT."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[1])(context, builder, values[1]).data
        function = ir.FunctionType(ir.VoidType(), [data.type, values[2].type])
        builder.call(builder.inttoptr(values[0], function.as_pointer()), [data, values[2]])
        return context.get_dummy_value()

    return numba.void(numba.intp, work, numba.intp), generate


@kernel
def _slope_at(rhs: int, work: np.ndarray, count: int, node: float) -> None:
    for i in range(count):
        work[TIME + i] = work[START + i] + work[DONE + i] * work[LENGTH + i] + node * work[STEP + i]
    _evaluate(rhs, work, count)  # type: ignore[call-arg]


@kernel
def plan_step(work: np.ndarray, count: int) -> None:
    """Choose each lane's step: the one proposed, or the rest of the leg."""
    for i in range(count):
        rest = 1.0 - work[DONE + i]
        part = rest if 1.02 * work[PROPOSAL + i] >= rest else work[PROPOSAL + i]
        work[PART + i] = part
        work[STEP + i] = part * work[LENGTH + i]


@kernel
def explicit_step(rhs: int, work: np.ndarray, count: int, states: int) -> None:
    """Take a step of Dormand and Prince's Runge-Kutta pair of orders 5 and 4."""
    for stage, node in enumerate((0.0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)):
        for s in range(states):
            _explicit_stage(work, work[COMMON + s * BLOCK :], count, stage)
        _slope_at(rhs, work, count, node)
    for s in range(states):
        b = work[COMMON + s * BLOCK :]
        for i in range(count):
            early = 71 / 57600 * b[K1 + i] - 71 / 16695 * b[K3 + i] + 71 / 1920 * b[K4 + i]
            late = 22 / 525 * b[K6 + i] - 17253 / 339200 * b[K5 + i] - 1 / 40 * b[SLOPE + i]
            b[DEFECT + i] = work[STEP + i] * (early + late)


@kernel
def _explicit_stage(work: np.ndarray, b: np.ndarray, count: int, stage: int) -> None:
    """Keep the last slope of the state whose block is `b`, and set the next point."""
    if stage == 0:
        for i in range(count):
            b[POINT + i] = b[STATE + i]
    elif stage == 1:
        for i in range(count):
            b[K1 + i] = k = b[SLOPE + i]
            b[POINT + i] = b[STATE + i] + work[STEP + i] * (1 / 5 * k)
    elif stage == 2:
        for i in range(count):
            b[K2 + i] = k = b[SLOPE + i]
            b[POINT + i] = b[STATE + i] + work[STEP + i] * (3 / 40 * b[K1 + i] + 9 / 40 * k)
    elif stage == 3:
        for i in range(count):
            b[K3 + i] = k = b[SLOPE + i]
            mean = 44 / 45 * b[K1 + i] - 56 / 15 * b[K2 + i] + 32 / 9 * k
            b[POINT + i] = b[STATE + i] + work[STEP + i] * mean
    elif stage == 4:
        for i in range(count):
            b[K4 + i] = k = b[SLOPE + i]
            mean = 19372 / 6561 * b[K1 + i] - 25360 / 2187 * b[K2 + i] + 64448 / 6561 * b[K3 + i]
            b[POINT + i] = b[STATE + i] + work[STEP + i] * (mean - 212 / 729 * k)
    elif stage == 5:
        for i in range(count):
            b[K5 + i] = k = b[SLOPE + i]
            mean = 9017 / 3168 * b[K1 + i] - 355 / 33 * b[K2 + i] + 46732 / 5247 * b[K3 + i]
            mean += 49 / 176 * b[K4 + i] - 5103 / 18656 * k
            b[POINT + i] = b[STATE + i] + work[STEP + i] * mean
    else:
        for i in range(count):
            b[K6 + i] = k = b[SLOPE + i]
            mean = 35 / 384 * b[K1 + i] + 500 / 1113 * b[K3 + i] + 125 / 192 * b[K4 + i]
            mean += 11 / 84 * k - 2187 / 6784 * b[K5 + i]
            b[POINT + i] = b[STATE + i] + work[STEP + i] * mean


@kernel
def interpolate(work: np.ndarray, lane: int, state: int, theta: float) -> float:
    """Return a state at the fraction `theta` of the explicit step just taken, to order 4."""
    at, step = np.uintp(COMMON + state * BLOCK + lane), work[STEP + lane]
    b = work[at:]
    rise = b[POINT] - b[STATE]
    second = step * b[K1] - rise
    third = rise - step * b[SLOPE] - second
    fourth = step * (
        -12715105075 / 11282082432 * b[K1]
        + 87487479700 / 32700410799 * b[K3]
        - 10690763975 / 1880347072 * b[K4]
        + 701980252875 / 199316789632 * b[K5]
        - 1453857185 / 822651844 * b[K6]
        + 69997945 / 29380423 * b[SLOPE]
    )
    rest = 1.0 - theta
    return b[STATE] + theta * (rise + rest * (second + theta * (third + rest * fourth)))


@kernel
def stiff_step(rhs: int, work: np.ndarray, count: int, states: int) -> None:
    """Take a step of the linearly implicit Euler method, extrapolated to order 6.

    Its order does not depend on the Jacobian being exact, so differences will do.
    K1 holds the change over the substeps so far, and K2 the extrapolated change.
    """
    size = states * states * LANES
    jacobian, factors = work[len(work) - 2 * size :], work[len(work) - size :]
    _differentiate(rhs, work, count, states, jacobian)
    for substeps in range(1, _ORDER + 1):
        share = 1.0 / substeps
        _factorise(work, count, states, jacobian, factors, share)
        for substep in range(1, substeps + 1):
            _slope_at(rhs, work, count, substep * share)
            _substitute(work, count, states, factors)
            for s in range(states):
                b = work[COMMON + s * BLOCK :]
                for i in range(count):
                    b[K1 + i] += share * work[STEP + i] * b[SLOPE + i]
                    b[POINT + i] = b[STATE + i] + b[K1 + i]
        best, gap, last = _BEST[substeps], _GAP[substeps], substeps == _ORDER
        for s in range(states):
            b = work[COMMON + s * BLOCK :]
            for i in range(count):
                b[K2 + i] += best * b[K1 + i]
                b[DEFECT + i] += gap * b[K1 + i]
                b[K1 + i] = 0.0
                b[POINT + i] = b[STATE + i] + last * b[K2 + i]


@kernel
def _differentiate(
    rhs: int, work: np.ndarray, count: int, states: int, jacobian: np.ndarray
) -> None:
    """Fill the Jacobian by forward differences, and empty the step's sums."""
    for s in range(states):
        b = work[COMMON + s * BLOCK :]
        for i in range(count):
            b[POINT + i] = b[STATE + i]
            b[K1 + i] = b[K2 + i] = b[DEFECT + i] = 0.0
    for column in range(-1, states):
        moved = work[COMMON + max(column, 0) * BLOCK :]
        if column >= 0:
            for i in range(count):
                floor = OWN_FLOOR * moved[PEAK + i] + COMMON_FLOOR * work[LARGEST + i]
                size = abs(moved[STATE + i]) + floor
                work[SCRATCH + i] = 1e-7 * (size if size > 0 else 1e-8)
                moved[POINT + i] += work[SCRATCH + i]
        _slope_at(rhs, work, count, 0.0)
        for row in range(states):
            b = work[COMMON + row * BLOCK :]
            entry = jacobian[(row * states + max(column, 0)) * LANES :]
            for i in range(count):
                if column < 0:
                    b[K3 + i] = b[SLOPE + i]
                else:
                    entry[i] = (b[SLOPE + i] - b[K3 + i]) / work[SCRATCH + i]
        for i in range(count):
            moved[POINT + i] = moved[STATE + i]


@kernel
def _subtract_product(target: np.ndarray, left: np.ndarray, right: np.ndarray, count: int) -> None:
    for i in range(count):
        target[i] -= left[i] * right[i]


@kernel
def _factorise(
    work: np.ndarray,
    count: int,
    states: int,
    jacobian: np.ndarray,
    factors: np.ndarray,
    share: float,
) -> None:
    """Factorise ``I - share * step * J`` as LU, with the reciprocals of U's diagonal.

    Lanes cannot pivot apart. A compartmental matrix needs no pivoting, and in any other a bad
    pivot shows as a large error, after which a shorter step brings the matrix nearer to I.
    """
    for row in range(states):
        for column in range(states):
            at = (row * states + column) * LANES
            entry, slope = factors[at:], jacobian[at:]
            for i in range(count):
                entry[i] = (row == column) - share * work[STEP + i] * slope[i]
            for k in range(min(row, column)):
                lower = factors[(row * states + k) * LANES :]
                _subtract_product(entry, lower, factors[(k * states + column) * LANES :], count)
            if column < row:
                pivot = factors[column * (states + 1) * LANES :]
                for i in range(count):
                    entry[i] *= pivot[i]
            elif column == row:
                for i in range(count):
                    entry[i] = 1.0 / entry[i]


@kernel
def _substitute(work: np.ndarray, count: int, states: int, factors: np.ndarray) -> None:
    """Solve the factorised system for SLOPE, in place."""
    slopes = work[COMMON + SLOPE :]
    for row in range(states):
        for k in range(row):
            entry = factors[(row * states + k) * LANES :]
            _subtract_product(slopes[row * BLOCK :], entry, slopes[k * BLOCK :], count)
    for row in range(states - 1, -1, -1):
        slope, pivot = slopes[row * BLOCK :], factors[row * (states + 1) * LANES :]
        for k in range(row + 1, states):
            entry = factors[(row * states + k) * LANES :]
            _subtract_product(slope, entry, slopes[k * BLOCK :], count)
        for i in range(count):
            slope[i] *= pivot[i]


@kernel
def measure_error(work: np.ndarray, count: int, states: int, rtol: float) -> None:
    """Fill ERROR. It is NaN or above 1 where the step must be rejected."""
    for i in range(count):
        work[ERROR + i] = 0.0
    for s in range(states):
        b = work[COMMON + s * BLOCK :]
        for i in range(count):
            floor = max(OWN_FLOOR * b[PEAK + i], COMMON_FLOOR * work[LARGEST + i])
            size = max(max(abs(b[STATE + i]), abs(b[POINT + i])), floor)
            # A state that leaves zero abruptly has the same relative error however short the step.
            excused = (b[PEAK + i] == 0) & (work[PART + i] < 1e-10)
            ratio = b[DEFECT + i] / (rtol * size + 1e-300) * (0.0 if excused else 1.0)
            work[ERROR + i] += ratio * ratio + 0.0 * b[POINT + i]


@kernel
def conclude_step(work: np.ndarray, count: int, states: int) -> None:
    """Keep the accepted steps, and propose the next ones by proportional-integral control."""
    for s in range(states):
        b = work[COMMON + s * BLOCK :]
        for i in range(count):
            old, new = b[STATE + i], b[POINT + i]
            b[STATE + i] = value = new if work[ERROR + i] <= 1.0 else old
            b[PEAK + i] = peak = max(b[PEAK + i], abs(value))
            work[LARGEST + i] = max(work[LARGEST + i], peak)
    for i in range(count):
        error, part, done = work[ERROR + i], work[PART + i], work[DONE + i]
        memory, proposal = work[MEMORY + i], work[PROPOSAL + i]
        accepted, final = error <= 1.0, part >= 1.0 - done
        # Square roots vectorise, and a general power does not.
        root = sqrt(sqrt(sqrt(sqrt(sqrt(error)))))
        factor = 0.9 * (memory if accepted else 1.0) / (root * root * root + 1e-3)
        factor = min(factor, 10.0) if factor > 0.1 else 0.1
        cut_short = accepted & final & (part < proposal)
        work[PROPOSAL + i] = max(part * factor, proposal if cut_short else 0.0)
        work[MEMORY + i] = max(root, 0.6) if accepted else memory
        work[DONE + i] = (1.0 if final else done + part) if accepted else done
        stuck = (done >= 0) & (part * factor < 1e-15 * done + 1e-40)
        work[FUEL + i] = -1.0 if stuck & (not accepted) else work[FUEL + i] - 1.0
