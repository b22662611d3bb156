"""Find the state that one dosing interval of an ODE brings back to itself.

Repeating the interval until nothing changes takes thousands of intervals for a long half-life.
Newton's method takes a few. It is damped so that each iteration imitates a growing number of
intervals, which keeps it on the path of the real system, and copes with conserved totals.
"""

from collections.abc import Callable

import numpy as np

from nlmeppz.pk.lanes import COMMON_FLOOR, OWN_FLOOR
from nlmeppz.pk.timeline import Cycles, Timeline

Integrator = Callable[[Timeline, np.ndarray, int], tuple[np.ndarray, np.ndarray]]

_ITERATIONS = 40
_NUDGE = 1e-6


def steady_states(
    integrate: Integrator,
    cycles: Cycles,
    inputs: np.ndarray,
    states: int,
    variants: int,
    rtol: float,
) -> np.ndarray:
    """Return the steady state of each cycle just before a dose, or NaN where there is none.

    Parameters
    ----------
    integrate : callable
        Takes a timeline, its inputs and `variants`; returns the outputs and the states' peaks.
    cycles : Cycles
    inputs : ndarray, (P + S, Q, M)
        The coefficients, then the initial values, which are the first guess.
    states, variants : int
        Perturbed draws get the same iterations and the same Jacobian as their base draw.
    rtol : float

    Returns
    -------
    ndarray, (S, Q, M)
    """
    result = np.full((states, *inputs.shape[1:]), np.nan)
    rows, bases = np.divmod(np.arange(result[0].size // variants), inputs.shape[2] // variants)
    # A team is the base draw, its variants, and the base draw again for each nudged state.
    draws = bases[:, None] * variants + np.concatenate([np.arange(variants), np.zeros(states, int)])
    team, diagonal = variants + states, np.arange(states)
    guess = inputs[-states:, rows[:, None], draws[:, :variants]]
    scale = np.zeros(guess.shape[:2])
    for iteration in range(_ITERATIONS):
        size = team if iteration else variants
        trial = inputs[:, rows[:, None], draws[:, :size]]
        trial[-states:, :, :variants] = guess
        if iteration:
            trial[-states:, :, variants:] = guess[..., :1]
            trial[diagonal - states, :, diagonal + variants] += _NUDGE * scale
        timeline = cycles.select(rows, draws[:, :size]).timeline(size)
        outputs, peaks = integrate(timeline, trial[:, None], size)
        after, peak = outputs[:, 0, :, :variants], peaks[..., 0]

        settled = np.zeros(len(rows), dtype=bool)
        if iteration:
            response = (outputs[:, 0, :, variants:] - after[..., :1]) / (_NUDGE * scale[..., None])
            intervals = min(10.0 ** (2 * iteration), 1e7)
            step = _damped_step(response, (after - guess) / scale[..., None], intervals)
            moved = guess + step * scale[..., None]
            size_of = np.maximum(np.abs(moved[..., 0]), OWN_FLOOR * scale) / scale
            settled = (np.abs(step[..., 0]) <= rtol * size_of).all(axis=0) & (intervals >= 1e4)
            # An amount that overshoots zero may leave the model's domain.
            after = np.where(moved[..., :1] * after[..., :1] < 0, after / 10, moved)
        result[:, rows[settled, None], draws[settled, :variants]] = after[:, settled]

        going = ~settled & np.isfinite(after[..., 0]).all(axis=0)
        if not going.any():
            break
        rows, draws, guess = rows[going], draws[going], after[:, going]
        scale = np.maximum(peak[:, going], np.abs(guess[..., 0]))
        scale = np.maximum(scale, COMMON_FLOOR * scale.max(axis=0))
        scale[scale == 0] = 1e-100
    return result


def _damped_step(response: np.ndarray, change: np.ndarray, intervals: float) -> np.ndarray:
    """Take an implicit Euler step over `intervals`.

    `response`, (S, R, S), is the Jacobian of one interval, and `change`, (S, R, V), its effect.
    """
    identity = np.eye(len(response))
    matrix = (1 + 1 / intervals) * identity - response.swapaxes(0, 1)
    usable = np.isfinite(matrix).all(axis=(1, 2))
    usable[usable] = np.linalg.slogdet(matrix[usable])[0] != 0
    matrix[~usable] = identity
    step = np.linalg.solve(matrix, change.swapaxes(0, 1))
    step[~usable] = np.nan
    return step.swapaxes(0, 1)
