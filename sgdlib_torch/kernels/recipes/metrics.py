"""The metrics of ``optim.parts``: their products, the prox in them, and their updates."""

import math

from ..compiler import kernel, unsigned
from ..iterates import clip, soft
from ..linker import part
from .algebra import Array, add, add_outer, add_rows, factorise, inner, multiply, put, substitute
from .batches import Data, add_decay, evaluate
from .memory import DENSE, IDENTITY, L1, L2, LIMITED, LOWER, UNIT, UPPER, A, B, C, Metric, Numbers

PROX_ITERATIONS, POWER_ITERATIONS = 10, 5


@part
def prox(vectors: Array, x: Array, step: float, units: Array) -> None:
    """In place, with the step ``step * units[j]`` for coordinate j; with no units, ``step``."""
    for j in range(unsigned(len(x))):
        threshold = vectors[L1, j] * step * (units[j] if len(units) else 1.0)
        x[j] = clip(soft(x[j], threshold), vectors[LOWER, j], vectors[UPPER, j])


@part
def _low_rank_times(out: Array, base: float, rows: Array, core: Array, x: Array, z: Array) -> None:
    """``z`` is scratch: three arrays like ``core``."""
    multiply(z[0, 0], rows, x)
    multiply(z[1, 0], core, z[0, 0])
    put(out, base, x)
    add_rows(out, base, z[1, 0], rows)


@part
def _middle(state: Numbers, gram: Array, out: Array) -> float:
    """L-BFGS's matrix plus delta I is ``base (I - rows' out^-1 rows)``. Returns base."""
    size, base = len(gram) // 2, 1 / state.gamma + state.delta
    growth = base * state.gamma
    for i in range(size):
        empty = gram[size + i, size + i] == 0
        for j in range(size):
            newer = (i - state.head) % size > (j - state.head) % size
            out[size + i, j] = out[j, size + i] = growth * gram[size + i, j] * newer
            out[i, j], out[size + i, size + j] = 0.0, growth * gram[size + i, size + j]
        out[i, i] = -base * gram[size + i, i] - empty
        out[size + i, size + i] += empty
    return base


@part
def _invert(middle: Array, gram: Array, base: float, shift: float) -> float:
    """Turn a middle matrix into that of the inverse plus ``shift I``, by Woodbury's identity."""
    for i in range(len(gram)):
        for j in range(len(gram)):
            middle[i, j] = (1 + shift * base) * (gram[i, j] - middle[i, j])
    return 1 / base + shift


@part
def _compact_times(out: Array, base: float, metric: Metric, x: Array) -> None:
    """The product with the matrix whose middle is in ``work[0]``."""
    z = metric.work[1, 0]
    factorise(metric.work[0])
    multiply(z, metric.rows, x)
    substitute(metric.work[0], z)
    put(out, base, x)
    add_rows(out, -base, z, metric.rows)


@part
def times(out: Array, state: Numbers, metric: Metric, x: Array) -> None:
    """``B x`` for BFGS or L-BFGS, without the bias."""
    if state.metric == DENSE:
        multiply(out, metric.matrix, x)
    else:
        _compact_times(out, _middle(state, metric.gram, metric.work[0]), metric, x)


@part
def _two_loops(out: Array, gamma: float, head: int, metric: Metric, v: Array) -> None:
    rows, size, alpha = metric.rows, len(metric.rows) // 2, metric.work[0, 0]
    put(out, 1.0, v)
    for age in range(size):
        i = (head + size - 1 - age) % size
        if metric.gram[size + i, i]:
            alpha[i] = inner(rows[size + i], out) / metric.gram[size + i, i]
            add(out, -alpha[i], rows[i])
    for j in range(unsigned(len(out))):
        out[j] *= gamma
    for place in range(size):
        i = (head + place) % size
        if metric.gram[size + i, i]:
            add(out, alpha[i] - inner(rows[i], out) / metric.gram[size + i, i], rows[size + i])


@part
def _solve(out: Array, state: Numbers, metric: Metric, v: Array) -> None:
    """``(B^-1 + identity_bias I) v``."""
    work = metric.work
    if state.metric == DENSE and state.delta:
        for i in range(len(v)):
            put(work[0, i][: i + 1], 1.0, metric.matrix[i])
        factorise(work[0])
        put(out, 1.0, v)
        substitute(work[0], out)
    elif state.metric == DENSE:
        multiply(out, metric.inverse, v)
    elif state.metric == LIMITED and state.delta:
        base = _invert(work[0], metric.gram, _middle(state, metric.gram, work[0]), 0.0)
        _compact_times(out, base, metric, v)
    elif state.metric == LIMITED:
        _two_loops(out, state.gamma, state.head, metric, v)
    else:
        _low_rank_times(out, 1 / state.base, metric.rows, metric.inverse, v, work)
    if state.identity_bias:
        add(out, state.identity_bias, v)


@part
def _prepare_dense(bias: float, metric: Metric, units: Array) -> None:
    """Put the biased matrix in ``work[2]``, and the reciprocal of its majorant in ``units``."""
    factor, biased = metric.work[0], metric.work[2]
    for i in range(len(units)):
        put(biased[i], 1.0, metric.matrix[i])
        put(factor[i], bias, metric.matrix[i])
        factor[i, i] += 1
    if bias:  # (B^-1 + bias I)^-1 = (I + bias B)^-1 B
        factorise(factor)
        for i in range(len(units)):
            substitute(factor, biased[i])
    for i in range(len(units)):
        units[i] = 1 / math.sqrt(max(biased[i, i], 2.3e-308))
    widest = squares = 0.0
    for i in range(len(units)):
        width = 0.0
        for j in range(unsigned(len(units))):
            entry = units[i] * biased[i, j] * units[j]
            width, squares = width + abs(entry), squares + entry * entry
        widest = max(widest, width)
    for i in range(len(units)):
        units[i] *= units[i] / min(widest, math.sqrt(squares))


@part
def _prepare_low_rank(state: Numbers, metric: Metric, units: Array) -> None:
    """Form L-BFGS's biased matrix, and put the reciprocal of the majorant in ``units``."""
    core, gram, power, square = metric.matrix, metric.gram, metric.work[0], metric.work[1]
    size, middle = len(core), metric.work[0]
    if state.metric == LIMITED:
        state.base = _middle(state, gram, middle)
        if state.identity_bias:
            inverse_base = _invert(middle, gram, state.base, state.identity_bias)
            state.base = _invert(middle, gram, inverse_base, 0.0)
        factorise(middle)
        for i in range(size):
            for j in range(size):
                core[i, j] = -1.0 if i == j else 0.0
            substitute(middle, core[i])
    trace = 0.0
    for i in range(size):
        multiply(power[i], gram, core[i])
        power[i, i] += 1
        trace += power[i, i]
    trace = max(abs(trace), 1.0)
    for turn in range(3):
        for i in range(size):
            put(square[i], 0.0, power[i])
            add_rows(square[i], 1.0 if turn else trace**-2, power[i], power)
        power, square = square, power
    total = 0.0  # The trace of the 16th power.
    for i in range(size):
        for j in range(size):
            total += power[i, j] * power[j, i]
    unit = 1 / (state.base * max(trace * abs(total) ** (1 / 16), 1.0))
    for j in range(len(units)):
        units[j] = unit


@part
def descend(
    u: Array, state: Numbers, vectors: Array, metric: Metric, w: Array, v: Array, step: float
) -> None:
    """``u = w - step B^-1 v``, with the prox taken in that metric."""
    units, move, ahead, curved = vectors[UNIT], vectors[A], vectors[B], vectors[C]
    put(u, 1.0, w)
    if state.metric == IDENTITY:
        add(u, -step, v)
        if state.proximal:
            prox(vectors, u, step, units[:0])
        return
    if not state.proximal:
        _solve(move, state, metric, v)
        add(u, -step, move)
        return
    if not state.fresh and state.metric == DENSE:
        _prepare_dense(state.identity_bias, metric, units)
    elif not state.fresh:
        _prepare_low_rank(state, metric, units)
    state.fresh = True
    put(ahead, 1.0, w)
    for k in range(PROX_ITERATIONS):
        put(move, 1.0, ahead)
        add(move, -1.0, w)
        if state.metric == DENSE:
            multiply(curved, metric.work[2], move)
        else:
            _low_rank_times(curved, state.base, metric.rows, metric.matrix, move, metric.work)
        for j in range(unsigned(len(u))):
            move[j] = ahead[j] - units[j] * (step * v[j] + curved[j])
        prox(vectors, move, step, units)
        for j in range(unsigned(len(u))):
            ahead[j], u[j] = move[j] + k / (k + 3) * (move[j] - u[j]), move[j]


@part
def is_curved(rounding: float, s: Array, y: Array, w: Array) -> bool:
    ss = inner(s, s)
    cosine = inner(s, y) / math.sqrt(ss) / math.sqrt(inner(y, y))
    return math.sqrt(rounding) < cosine < 2 and ss > (4 * rounding) ** 2 * inner(w, w)


@part
def update_bfgs(matrix: Array, s: Array, y: Array, bs: Array) -> bool:
    """Add ``y y' / s.y - bs bs' / s.bs``, unless ``s.bs`` has been lost to rounding."""
    multiply(bs, matrix, s)
    if not inner(s, bs) > 0:
        return False
    add_outer(matrix, 1 / inner(s, y), y, y)
    add_outer(matrix, -1 / inner(s, bs), bs, bs)
    return True


@part
def add_pair(state: Numbers, vectors: Array, metric: Metric, s: Array, y: Array, w: Array) -> None:
    if not is_curved(state.rounding, s, y, w):
        return
    state.fresh, size, factor = False, len(metric.rows) // 2, 1 / math.sqrt(inner(s, s))
    dense, rows, gram, head = state.metric == DENSE, metric.rows, metric.gram, state.head
    move, change = (vectors[A], vectors[B]) if dense else (rows[size + head], rows[head])
    put(move, factor, s)
    put(change, factor, y)
    sy, u = inner(move, change), vectors[C]
    if not dense:
        state.gamma, state.head = sy / inner(change, change), (head + 1) % size
        gram[size + head, head] = sy  # The two loops need no more.
        if state.proximal or state.delta or state.damped:
            for i in range(head, 2 * size, size):
                multiply(gram[i], rows, rows[i])
                for j in range(2 * size):
                    gram[j, i] = gram[i, j]
        return
    update_bfgs(metric.matrix, move, change, u)
    for i in range(len(s)):
        metric.matrix[i, i] += state.delta
    if not state.delta:
        multiply(u, metric.inverse, change)
        add(u, -0.5 * (1 + inner(change, u) / sy), move)
        add_outer(metric.inverse, -1 / sy, move, u)
        add_outer(metric.inverse, -1 / sy, u, move)


@kernel
def smoothness(
    data: Data, batch: Array, w: Array, vectors: Array, base: float, root: Metric, v: Array
) -> float:
    """``largest_eigenvalue`` of ``root H root``, for the batch's Hessian H. It overwrites v."""
    x, y, length = vectors[A], vectors[B], math.sqrt(inner(v, v))
    for _ in range(POWER_ITERATIONS):
        scale = base / length if length else 0.0
        _low_rank_times(x, scale, root.rows, root.matrix, v, root.work)
        evaluate(y, data, batch, w, x, False)
        add_decay(y, vectors[L2], x)
        _low_rank_times(v, base, root.rows, root.matrix, y, root.work)
        length = math.sqrt(inner(v, v))
    return length
