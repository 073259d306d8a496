"""The training loop."""

import math
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import optax

from jaxdoa.arrays._line import ULA
from jaxdoa.arrays._sensors import Sensors
from jaxdoa.front._method_file import resolve_method
from jaxdoa.message_passing._drivers import Variant
from jaxdoa.model._method import Method
from jaxdoa.model._simulation import Scene
from jaxdoa.numerics._checks import random_seed, whole_number
from jaxdoa.numerics._control import choose
from jaxdoa.study._columns import is_built_in
from jaxdoa.study._scenario import Scenario
from jaxdoa.tuning._data import Recordings, sources_of
from jaxdoa.tuning._objective import Loss, Validator, loss_and_gradient
from jaxdoa.tuning._parameters import Free, step_scales, to_free, with_free

LEARNING_RATE = 0.2
VALIDATIONS = 5
RETREAT_STEPS = 5
Data = Scenario | Recordings | Callable[..., Scene]


class History(NamedTuple):
    """The course of a tuning run.

    Attributes:
        loss: on the training batch, at each step.
        validation_steps: after how many steps each validation ran; the first is 0.
        validation_db: the real estimator's mean of squared error over the bound, in dB.
    """

    loss: list[float]
    validation_steps: list[int]
    validation_db: list[float]


class Tuned(NamedTuple):
    """The method that validated best, which is the start itself if nothing beat it."""

    method: Method
    history: History

    @property
    def before_db(self) -> float:
        """The start's validation score."""
        return self.history.validation_db[0]

    @property
    def after_db(self) -> float:
        """The validation score of `method`."""
        return min(self.history.validation_db)


def default_optimizer(steps: int, method: Method, free: Free) -> optax.GradientTransformation:
    # An angle follows the messages' constants only faintly, and may follow an array one for one.
    last = 0.1 if isinstance(method, Variant) else 0.01
    rate, scales = (
        optax.cosine_decay_schedule(LEARNING_RATE, steps, last),
        step_scales(method, free),
    )
    return optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.adam(rate, b1=0.8, b2=0.95),
        optax.stateless(lambda changes, _: jax.tree.map(lambda x, s: s * x, changes, scales)),
    )


def tunable_method(method: str | Method) -> Method:
    resolved = resolve_method(method)
    if is_built_in(resolved) and not isinstance(resolved, Variant):
        raise ValueError(
            f"Only 'mp', 'mp_paper' and a Method of your own can be tuned, not {resolved.name!r}."
        )
    return resolved


def tune(
    method: str | Method,
    data: Data | Sequence[Data],
    *,
    array: Sensors | None = None,
    steps: int = 100,
    batch_size: int = 8,
    parameters: Sequence[str] | None = None,
    schedules: bool = True,
    optimizer: optax.GradientTransformation | None = None,
    loss: Loss | None = None,
    validation_trials: int = 256,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Tuned:
    """Tune "mp" or "mp_paper" through their unrolled iterations, or your own through `propose`.

    Args:
        method: where to start: a name, an object or a saved file.
        data: a scenario, a function `scene(key)` that returns one `Scene`, labelled recordings, or
            a list of them; every step sees each one.
        array: the sensors of a scene function.
        steps: of the optimiser.
        batch_size: trials a step, from each entry of `data`.
        parameters: the names of the hyperparameters to tune; by default all.
        schedules: give a value an iteration to those that allow it. False tunes scalars.
        optimizer: any optax optimiser; by default Adam with clipping and cosine decay.
        loss: a smooth function of one trial's `Beliefs` and `Truth`; by default `default_loss`.
            For a method of your own it takes the proposed angles and the true ones, matched.
        validation_trials: of each scenario; they are never trained on.
        seed: fixes all trials.
        progress: called with the steps done and their total.
    """
    start = tunable_method(method)
    steps = whole_number("steps", steps, 1)
    batch_size = whole_number("batch_size", batch_size, 1)
    validation_trials = whole_number("validation_trials", validation_trials, 1)
    free = to_free(start, parameters, schedules)
    sources = sources_of(data, array, random_seed(seed), batch_size, validation_trials)
    has_messages = isinstance(start, Variant)
    if has_messages and not all(isinstance(source.array, ULA) for source in sources):
        raise ValueError("Tuning the messages needs a uniform line (ULA); tune on one.")
    validate = Validator(sources)
    rule = optax.with_extra_args_support(optimizer or default_optimizer(steps, start, free))

    def outcomes_at(free: Free, batches: list[Any]) -> list[Any]:
        pairs = zip(batches, sources, strict=True)
        return [
            loss_and_gradient(free, batch, source.array, start, loss) for batch, source in pairs
        ]

    @jax.jit
    def update(free: Free, state: Any, batches: list[Any], outcomes: list[Any]) -> tuple[Any, ...]:
        def value_fn(free: Free) -> Any:  # for optimisers with a line search
            return sum(value for value, _ in outcomes_at(free, batches)) / len(batches)

        value, gradient = jax.tree.map(lambda *each: sum(each) / len(each), *outcomes)
        changes, new_state = rule.update(
            gradient, state, free, value=value, grad=gradient, value_fn=value_fn
        )
        stepped = optax.apply_updates(free, changes)
        slope = optax.tree.norm(gradient)
        finite = jax.numpy.isfinite(optax.tree.norm(stepped) + slope)
        return *choose(finite, (stepped, new_state), (free, state)), value, slope

    state, has_moved = rule.init(free), False
    recent: deque[Free] = deque(maxlen=RETREAT_STEPS)
    best, history = start, History([], [0], [validate(start)])
    for step in range(1, steps + 1):
        batches = [source.training(step) for source in sources]
        recent.append(free)
        free, state, value, slope = update(free, state, batches, outcomes_at(free, batches))
        has_moved |= float(slope) > 0
        history.loss.append(float(value))
        # Where the messages diverge, gradients are noise and cannot lead back: retreat instead.
        if has_messages and not history.loss[-1] <= history.loss[0] + 2 * abs(history.loss[0]):
            free = recent[0]
            state = rule.init(free)
            recent.extend([free] * RETREAT_STEPS)
        if step % math.ceil(steps / VALIDATIONS) == 0 or step == steps:
            candidate = with_free(start, free)
            score = validate(candidate)
            if score < min(history.validation_db):
                best = candidate
            history.validation_steps.append(step)
            history.validation_db.append(score)
        if progress is not None:
            progress(step, steps)
    if not has_moved:
        warnings.warn(
            f"No finite gradient reached {', '.join(free)}, so nothing was tuned. An argmax or a "
            "grid has none; finish it with a smooth step, such as an interpolation or a softmax.",
            stacklevel=2,
        )
    return Tuned(best, history)
