"""Per-sensor gains from recordings of sources at known angles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex

from jaxdoa.arrays._sensors import Sensors, with_gains
from jaxdoa.front import _inputs
from jaxdoa.numerics._algebra import adjoint, energy, epsilon, matmul, positive_inverse

MAX_ITERATIONS = 1000


def calibrate(
    snapshots: ArrayLike,
    angles: ArrayLike,
    array: Sensors | None = None,
    *,
    distances: ArrayLike | None = None,
) -> Any:
    """Learn each sensor's complex gain by maximum likelihood; the signals need not be known.

    One complex factor common to all sensors cannot be seen, so the gains come with unit mean
    square and no mean phase. Sensors that `array` marks as dead stay dead.

    Args:
        snapshots: (..., sensors, snapshots); leading axes are recordings.
        angles: (..., sources) in radians, with NaN where a recording has fewer sources. With one
            source a recording, the last axis may be left out. For any array but a `ULA`, each
            angle is a pair of azimuth and elevation, in one more axis.
        array: the nominal array; by default as in `estimate`.
        distances: (..., sources) for sources in the near field.

    Returns:
        `array` with the learned gains.

    >>> import jaxdoa
    >>> true = jaxdoa.ULA(8, gains=np.exp(0.3j * np.cos(np.arange(8))))
    >>> scene = jaxdoa.simulate(jax.random.key(0), true, [[-0.4], [0.2]], 50, snr_db=40)
    >>> ratio = calibrate(scene.snapshots, scene.angles).gains / true.gains
    >>> bool(np.allclose(ratio, ratio[0], atol=0.01))
    True
    """
    data = np.asarray(_inputs.as_numbers(snapshots, "snapshots"))
    data = data[:, None] if data.ndim == 1 else data
    if data.ndim == 0 or data.size == 0:
        raise ValueError("snapshots must have shape (..., sensors, snapshots), with no empty axis.")
    array = _inputs.matching_array(data.shape, array)
    labels = _inputs.labelled_angles(angles, data.shape[:-2], array)
    start = np.ones(array.num_sensors) if array.gains is None else np.asarray(array.gains)
    data = np.where(start[:, None] != 0, data, 0).reshape(len(labels), *data.shape[-2:])
    present = ~np.isnan(labels).reshape(*labels.shape[:2], -1).any(2)
    if not np.isfinite(data).all() or not data.any():
        raise ValueError("The recordings must be finite and not all zero; leave out faulty ones.")
    if not present.any() or present.sum(1).max() >= np.count_nonzero(start):
        raise ValueError("Give at least one known angle, and fewer a recording than sensors.")

    data = _inputs.as_complex(data / abs(data).max())
    if distances is not None and np.size(distances) == present.size:
        distances = np.where(present, np.reshape(distances, present.shape), np.inf)
    steering = with_gains(array, None).steering(np.nan_to_num(labels), distances).astype(data.dtype)
    gains, converged = _alternate(data, steering, present, start.astype(data.dtype))
    if not converged:
        raise ValueError(
            "The recordings do not determine the gains. Add recordings of one source at a time, "
            "and check the angles and the array's phase sign."
        )
    gains = np.asarray(gains, complex)
    return with_gains(array, gains * np.exp(-1j * np.angle(gains.sum())))


@jax.jit
def _alternate(
    data: Complex[Array, "recordings sensors snapshots"],
    steering: Complex[Array, "recordings sensors sources"],
    present: Bool[Array, "recordings sources"],
    start: Complex[Array, " sensors"],
) -> tuple[Complex[Array, " sensors"], Bool[Array, ""]]:
    """Least squares for the signals and for the gains in turn; each has a closed form."""
    steering = jnp.where(present[:, None, :], steering, 0)
    ridge = jax.vmap(jnp.diag)(jnp.where(present, epsilon(data), 1).astype(data.dtype))
    tolerance = (30 * epsilon(data)) ** 2

    def refit(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        gains, _, steps = carry
        response = steering * gains[None, :, None]
        inverse = jax.vmap(positive_inverse)(matmul(adjoint(response), response) + ridge)
        ideal = matmul(steering, matmul(inverse, matmul(adjoint(response), data)))
        new = (ideal.conj() * data).sum((0, 2)) / (energy(ideal, 2).sum(0) + 1e-30)
        new = new * jnp.sqrt((new != 0).sum().astype(new.real.dtype) / energy(new))
        return new, energy(new - gains) / energy(new), steps + 1

    gains, change, _ = lax.while_loop(
        lambda carry: (carry[1] > tolerance) & (carry[2] < MAX_ITERATIONS),
        refit,
        (start, jnp.asarray(jnp.inf, start.real.dtype), jnp.asarray(0)),
    )
    return gains, change < 1e-8
