"""Quadratic steps that keep a matrix positive definite.

In its own entries, the set of positive definite matrices with given zeros is convex. Bounds on
single parameters are further 1 × 1 blocks of the same matrix. A step maximises a quadratic model
over that set, with a log-determinant barrier whose weight falls until it no longer matters.
"""

from dataclasses import dataclass

import numpy as np

BARRIER = 1e-5
"""The barrier's last weight, and so the log-likelihood lost to each singular direction."""

_FRACTIONS = 1 - 0.5 ** np.arange(0.25, 14, 0.75)
_LENGTHS = 2.0 ** np.r_[np.arange(-12, 4, 0.5), np.arange(4, 40)]


@dataclass(frozen=True)
class Cone:
    """The points x at which ``constant + x @ basis`` is positive definite.

    Attributes
    ----------
    constant : ndarray, (m, m)
    basis : ndarray, (p, m, m)
    """

    constant: np.ndarray
    basis: np.ndarray

    def matrix(self, x: np.ndarray) -> np.ndarray:
        return self.constant + (x @ self.basis.reshape(len(x), self.constant.size)).reshape(
            self.constant.shape
        )

    def contains(self, x: np.ndarray) -> bool:
        try:
            return bool(np.isfinite(np.linalg.cholesky(self.matrix(x))).all())
        except np.linalg.LinAlgError:
            return False

    def relative_basis(self, x: np.ndarray) -> np.ndarray:
        """Return the basis in coordinates where the matrix at x is the identity, (p, m * m)."""
        inverse = np.linalg.inv(np.linalg.cholesky(self.matrix(x)))
        return (inverse @ self.basis @ inverse.T).reshape(len(x), self.constant.size)

    def stretch(self, relative_basis: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return the eigenvalues of a step's relative change; it leaves the cone at -1."""
        return np.linalg.eigvalsh((step @ relative_basis).reshape(self.constant.shape))

    def barrier_curvature(self, x: np.ndarray) -> np.ndarray:
        """Return what the last barrier adds to minus the Hessian, (p, p).

        At a maximum on the boundary this is very large across the boundary, and along it is the
        boundary's own curvature. Elsewhere it is negligible.
        """
        relative = self.relative_basis(x)
        return BARRIER * relative @ relative.T

    def step(
        self, x: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, centred: bool = False
    ) -> tuple[np.ndarray, float]:
        """Maximise ``gradient @ d - d @ curvature @ d / 2`` over x + d in the cone.

        Returns the step and that gain, which is zero exactly where x meets the cone's first-order
        optimality conditions. `curvature` must be positive definite. A `centred` step always
        ends where the last barrier would have it.
        """
        newton = solve_scaled(curvature, gradient)
        relative = self.relative_basis(x)
        if (
            not (centred and self.constant.size)
            and self.stretch(relative, newton).min(initial=0) > -0.9
        ):
            return newton, float(gradient @ newton / 2)
        size = len(self.constant)
        step, gain = np.zeros_like(x), 0.0
        weight = used = float(np.clip(gradient @ newton / (4 * size), BARRIER, 1.0))
        for _ in range(200):
            slope = gradient - curvature @ step
            push = slope + weight * relative[:, :: size + 1].sum(axis=1)
            # Just after the weight falls, the old one in the matrix follows the central path.
            direction = solve_scaled(curvature + used * relative @ relative.T, push)
            if used == weight and push @ direction < (0.05 if weight > BARRIER else 1e-3) * weight:
                if weight <= BARRIER or (weight * size < 0.1 * gain and not centred):
                    break
                weight = max(weight / 20, BARRIER)
                continue
            used = weight
            stretch = self.stretch(relative, direction)
            lengths = _LENGTHS
            if stretch[0] < 0:
                edge = -1 / stretch[0]
                lengths = np.concatenate([lengths[lengths < 0.99 * edge], edge * _FRACTIONS])
            rise = lengths * (slope @ direction - lengths * (direction @ curvature @ direction) / 2)
            rise += weight * np.log1p(lengths[:, None] * stretch).sum(axis=1)
            moved = step + lengths[rise.argmax()] * direction
            try:
                relative = self.relative_basis(x + moved)
            except np.linalg.LinAlgError:
                break
            step, gain = moved, float(gradient @ moved - moved @ curvature @ moved / 2)
        return step, gain


def solve_scaled(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve a positive semidefinite system whose rows have very different units."""
    diagonal = matrix.diagonal()
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    scaled = matrix * scale * scale[:, None]
    scaled.flat[:: len(scale) + 1] = 1 + 1e-14
    return scale * np.linalg.solve(scaled, scale * right)
