"""The compiled loop that takes many solves through their events. Importing it needs numba.

Each solve chooses its own steps, so its result does not depend on its companions. It occupies a
team of lanes: the leader holds the base draw, and the others its perturbations, which step
through the same fractions of their own legs. A team that finishes takes the next task.

The loop is compiled once and cached on disk. numba renews that cache when this file changes,
but not when only `steppers` or `lanes` do: touch this file after editing those.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from nlmeppz.pk.lanes import (
    BLOCK,
    COMMON,
    DONE,
    DUE,
    ERROR,
    FUEL,
    LANES,
    LARGEST,
    LENGTH,
    MEMORY,
    PART,
    PEAK,
    PROPOSAL,
    RATE,
    START,
    STATE,
    STEP,
)
from nlmeppz.pk.steppers import (
    OPTIONS,
    conclude_step,
    explicit_step,
    interpolate,
    kernel,
    measure_error,
    numba,
    plan_step,
    stiff_step,
)

# Steps allowed at the start, and added for each leg.
_EXPLICIT_FUEL, _EXPLICIT_REFILL = 1000.0, 150.0
_STIFF_FUEL, _STIFF_REFILL = 20000.0, 300.0

# A team's progress. PARTIAL is 1 while its leg ends at an output instead of an event.
_TASK, _EVENT, _OUTPUT, _PARTIAL, _SOURCE = range(5)


class _Problem(NamedTuple):
    """The arguments of `integrate`, and the number of lanes in a team."""

    time: np.ndarray
    end: np.ndarray
    bolus: np.ndarray
    clears: np.ndarray
    steady: np.ndarray
    compartment: np.ndarray
    source: np.ndarray
    output_event: np.ndarray
    output_time: np.ndarray
    steady_states: np.ndarray
    rates: np.ndarray
    inputs: np.ndarray
    infused: np.ndarray
    tasks: np.ndarray
    values: np.ndarray
    peaks: np.ndarray
    solved: np.ndarray
    width: int
    stiff: bool


@kernel
def _draw(p: _Problem, task: int, member: int) -> int:
    """Return the draw that a member of the team solves."""
    return p.tasks[task, 1] if member == 0 else p.tasks[task, 2] + member


@kernel
def _apply_event(p: _Problem, work: np.ndarray, lead: int, progress: np.ndarray) -> None:
    """Clear, dose and load coefficients as the team's current event says."""
    task, e, states = progress[_TASK], progress[_EVENT], len(p.values)
    g, base, coefficients = p.tasks[task, 0], p.tasks[task, 1], len(p.inputs) - states
    source, steady, clears = p.source[e, g, base], p.steady[e, g, base], p.clears[e, g, base]
    for member in range(p.width):
        lane, m = lead + member, _draw(p, task, member)
        if source != progress[_SOURCE]:
            for c in range(coefficients):
                work[COMMON + states * BLOCK + c * LANES + lane] = p.inputs[c, source, g, m]
        largest = 0.0
        for s in range(states):
            at = COMMON + s * BLOCK + lane
            value, peak = work[STATE + at], work[PEAK + at]
            if clears:
                value, peak = (p.inputs[coefficients + s, source, g, m] if steady < 0 else 0.0), 0.0
            if steady >= 0:
                value += p.steady_states[s, steady, m]
            if s == p.compartment[e, g, base]:
                value += p.bolus[e, g, m]
            work[STATE + at], work[PEAK + at] = value, max(peak, abs(value))
            largest = max(largest, work[PEAK + at])
        work[LARGEST + lane] = largest
        for i in range(len(p.infused)):
            work[COMMON + p.infused[i] * BLOCK + RATE + lane] = p.rates[i, e, g, m]
        work[START + lane] = p.time[e, g, m]
    progress[_SOURCE] = source


@kernel
def _output_is_next(p: _Problem, progress: np.ndarray) -> bool:
    """Return whether the team's next output comes before its next event."""
    task, o = progress[_TASK], progress[_OUTPUT]
    return (
        o < len(p.output_event)
        and p.output_event[o, p.tasks[task, 0], p.tasks[task, 1]] == progress[_EVENT]
    )


@kernel
def _write_output(
    p: _Problem, work: np.ndarray, lead: int, progress: np.ndarray, inside: bool
) -> None:
    """Write the next output: from `inside` the step just taken, or else the present state."""
    task, o = progress[_TASK], progress[_OUTPUT]
    g = p.tasks[task, 0]
    for member in range(p.width):
        lane, m = lead + member, _draw(p, task, member)
        elapsed = p.output_time[o, g, m] - work[START + lane]
        elapsed -= work[DONE + lane] * work[LENGTH + lane]
        theta = elapsed / work[STEP + lane] if work[STEP + lane] != 0 else 0.0
        for s in range(len(p.values)):
            if inside:
                p.values[s, o, g, m] = interpolate(work, lane, s, theta)
            else:
                p.values[s, o, g, m] = work[COMMON + s * BLOCK + STATE + lane]
    progress[_OUTPUT] += 1


@kernel
def _find_due(p: _Problem, work: np.ndarray, lead: int, progress: np.ndarray) -> None:
    """Note the fraction of the leg at which the next output is to be interpolated."""
    work[DUE + lead] = 2.0
    if not p.stiff and _output_is_next(p, progress):
        time = p.output_time[progress[_OUTPUT], p.tasks[progress[_TASK], 0], 0]
        due = (time - work[START + lead]) / work[LENGTH + lead]
        work[DUE + lead] = due if due < 1.0 else 1.0


@kernel
def _begin_leg(p: _Problem, work: np.ndarray, lead: int, progress: np.ndarray, step: float) -> bool:
    """Aim the team at its next stop, and return whether any time passes until then."""
    task, e = progress[_TASK], progress[_EVENT]
    g, moves = p.tasks[task, 0], False
    progress[_PARTIAL] = p.stiff and _output_is_next(p, progress)
    for member in range(p.width):
        lane, m = lead + member, _draw(p, task, member)
        stop = p.output_time[progress[_OUTPUT], g, m] if progress[_PARTIAL] else p.end[e, g, m]
        work[LENGTH + lane] = stop - work[START + lane]
        moves |= work[LENGTH + lane] != 0
        length = abs(work[LENGTH + lead])
        work[PROPOSAL + lane] = 2.0 if length == 0 else step / length if step > 0 else 0.01
        work[DONE + lane], work[MEMORY + lane] = 0.0, 0.8
    if work[LENGTH + lead] != 0:
        work[FUEL + lead] += _STIFF_REFILL if p.stiff else _EXPLICIT_REFILL
    return moves


@kernel
def _next_leg(p: _Problem, work: np.ndarray, lead: int, progress: np.ndarray, step: float) -> float:
    """Pass stops until the team has a leg to integrate. Return its first step, or -1 at the end."""
    task = progress[_TASK]
    g, base = p.tasks[task, 0], p.tasks[task, 1]
    while True:
        while _output_is_next(p, progress):
            time = p.output_time[progress[_OUTPUT], g, 0]
            _write_output(p, work, lead, progress, False)
            if progress[_PARTIAL]:
                for member in range(p.width):
                    work[START + lead + member] = time
                break
        if not progress[_PARTIAL]:
            progress[_EVENT] += 1
            if progress[_EVENT] == len(p.time):
                return -1.0
            _apply_event(p, work, lead, progress)
            if p.clears[progress[_EVENT], g, base]:
                step = 0.0
            elif p.bolus[progress[_EVENT], g, base] != 0:
                step *= 0.1
        if _begin_leg(p, work, lead, progress, step):
            _find_due(p, work, lead, progress)
            return step


@kernel
def _finish(p: _Problem, work: np.ndarray, lead: int, task: int) -> None:
    p.solved[task] = True
    for s in range(len(p.values)):
        p.peaks[s, p.tasks[task, 0], p.tasks[task, 1]] = work[COMMON + s * BLOCK + PEAK + lead]


def _integrate(
    rhs: int,
    rtol: float,
    stiff: bool,
    width: int,
    time: np.ndarray,
    end: np.ndarray,
    bolus: np.ndarray,
    clears: np.ndarray,
    steady: np.ndarray,
    compartment: np.ndarray,
    source: np.ndarray,
    output_event: np.ndarray,
    output_time: np.ndarray,
    steady_states: np.ndarray,
    rates: np.ndarray,
    inputs: np.ndarray,
    infused: np.ndarray,
    values: np.ndarray,
    peaks: np.ndarray,
    tasks: np.ndarray,
    solved: np.ndarray,
    work: np.ndarray,
    teams: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Solve the tasks, and mark in `solved` those that reached their end.

    The arrays from `time` to `output_time` are a timeline's, at full shape and with the outputs in
    time order. `steady_states` is (S, Q, M), `rates` (len(infused), E, G, M), and `inputs`
    (P + S, n, G, M): the coefficients, then the initial values. `values`, (S, k, G, M), and
    `peaks`, (S, G, M), receive the results. A row of `tasks` is a column g, a base draw, and the
    draw after which the team's other `width` - 1 draws follow. `work`, `teams`, (T, 5), and
    `steps`, (T,), are zeroed scratch space.
    """
    p = _Problem(
        time, end, bolus, clears, steady, compartment, source, output_event, output_time,
        steady_states, rates, inputs, infused, tasks, values, peaks, solved, width, stiff,
    )  # fmt: skip
    states, taken, busy = len(values), 0, len(teams)
    count = min((len(teams) * width + 15) // 16 * 16, LANES)
    for team in range(len(teams)):
        teams[team, _TASK], work[FUEL + team * width] = -1, -1.0
    while True:
        for team in range(len(teams)):
            lead = team * width
            if work[DONE + lead] < 1.0 and work[FUEL + lead] >= 0:
                continue
            progress, step = teams[team], steps[team]
            going = work[FUEL + lead] >= 0
            if work[LENGTH + lead] != 0:
                step = work[PROPOSAL + lead] * abs(work[LENGTH + lead])
            else:
                work[FUEL + lead] += 1.0
            while going or taken < len(tasks):
                if not going:
                    progress[_TASK], progress[_EVENT], progress[_SOURCE] = taken, -1, -1
                    progress[_OUTPUT] = progress[_PARTIAL] = 0
                    work[FUEL + lead] = _STIFF_FUEL if stiff else _EXPLICIT_FUEL
                    taken += 1
                steps[team] = _next_leg(p, work, lead, progress, step)
                going = steps[team] >= 0
                if going:
                    break
                _finish(p, work, lead, progress[_TASK])
            if not going:
                _rest(work, lead, width)
                busy -= 1
        if busy == 0:
            return

        plan_step(work, count)
        if stiff:
            stiff_step(rhs, work, count, states)
        else:
            explicit_step(rhs, work, count, states)
        measure_error(work, count, states, rtol)
        for team in range(len(teams)):
            lead = team * width
            for member in range(1, width):
                work[ERROR + lead + member] = work[ERROR + lead]
            done, part = work[DONE + lead], work[PART + lead]
            reached = 1.0 if part >= 1.0 - done else done + part
            while work[DUE + lead] <= reached and work[ERROR + lead] <= 1.0:
                _write_output(p, work, lead, teams[team], True)
                _find_due(p, work, lead, teams[team])
        conclude_step(work, count, states)


@kernel
def _rest(work: np.ndarray, lead: int, width: int) -> None:
    """Leave a team's lanes with steps that never end, fail or write."""
    for lane in range(lead, lead + width):
        work[DONE + lane], work[DUE + lane] = -np.inf, np.nan
        work[FUEL + lane], work[LENGTH + lane] = np.inf, 0.0


def _signature() -> tuple:
    real, whole, truth = numba.float64, numba.intp, numba.boolean

    def given(dtype: object, dimensions: int) -> object:
        return numba.types.Array(dtype, dimensions, "A", readonly=True)

    return (
        *(whole, real, truth, whole),
        *[given(real, 3)] * 3,
        given(truth, 3),
        *[given(whole, 3)] * 4,
        *[given(real, 3)] * 2,
        *[given(real, 4)] * 2,
        *(whole[::1], real[:, :, :, ::1], real[:, :, ::1], whole[:, ::1], truth[::1]),
        *(real[::1], whole[:, ::1], real[::1]),
    )


integrate = numba.njit(no_cfunc_wrapper=True, **OPTIONS)(_integrate)
with suppress(RuntimeError):  # No directory is writable, so each process compiles.
    integrate.enable_caching()
integrate.compile(_signature())
integrate.disable_compile()
