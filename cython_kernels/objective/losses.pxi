# The losses. Each is written once, for one row; `derive` generates the loop for each.
# y is ±1 for two classes, the class's number for softmax, and the target for regression.

cdef enum LossKind:
    LOGISTIC
    SQUARED
    HUBER
    SQUARED_HINGE
    HINGE
    POISSON
    GAMMA
    TWEEDIE
    NEGATIVE_BINOMIAL
    QUANTILE
    SOFTMAX

LOSSES = {
    "logistic": LOGISTIC, "squared": SQUARED, "huber": HUBER, "squared-hinge": SQUARED_HINGE,
    "hinge": HINGE, "poisson": POISSON, "gamma": GAMMA, "tweedie": TWEEDIE, "quantile": QUANTILE,
    "negative-binomial": NEGATIVE_BINOMIAL, "softmax": SOFTMAX,
}

cdef extern from *:
    """
    /* Of the secant. This trace of curvature keeps a Newton step finite when no row is inside. */
    #define HUBER_TRACE 1e-3
    """
    const double HUBER_TRACE

cdef struct Point:
    double value
    double slope
    double curvature

cdef struct Loss:
    LossKind kind
    double parameter  # Huber's δ, Tweedie's power, θ or the quantile
    double smoothing  # how far a true corner is rounded
    int outputs

ctypedef Point (*PointFunction)(
    double y, double m, double parameter, double smoothing
) noexcept nogil


cdef inline Point logistic(double y, double m, double parameter, double smoothing) noexcept nogil:
    cdef double t = y * m
    cdef double e = exponential(-fabs(t))  # never overflows
    cdef double larger = 1 / (1 + e), smaller = e * larger
    return Point(
        max(-t, 0.0) + log_one_plus(e), -y * (smaller if t > 0 else larger), smaller * larger
    )


cdef inline Point squared(double y, double m, double parameter, double smoothing) noexcept nogil:
    return Point(0.5 * (m - y) * (m - y), m - y, 1)


cdef inline Point huber(double y, double m, double delta, double smoothing) noexcept nogil:
    cdef double r = m - y, slope = min(max(r, -delta), delta)
    cdef double outside = HUBER_TRACE * delta / max(fabs(r), delta)
    return Point(slope * (r - 0.5 * slope), slope, 1.0 if fabs(r) <= delta else outside)


cdef inline Point squared_hinge(
    double y, double m, double parameter, double smoothing
) noexcept nogil:
    cdef double short = max(1 - y * m, 0.0)
    return Point(short * short, -2 * y * short, 2.0 if short > 0 else 0.0)


cdef inline Point hinge(double y, double m, double parameter, double smoothing) noexcept nogil:
    """Its corner is rounded over `smoothing`, and lies at |y|, which the solver moves by row."""
    cdef double sign = 1.0 if y > 0 else -1.0
    cdef double short = sign * (y - m), share = min(max(short / smoothing, 0.0), 1.0)
    return Point(
        share * (short - 0.5 * smoothing * share),
        -sign * share,
        1 / smoothing if fabs(short - 0.5 * smoothing) <= 0.5 * smoothing else 0.0,
    )


cdef inline Point quantile(double y, double m, double share, double smoothing) noexcept nogil:
    """The pinball loss. Its corner is rounded as the hinge's is, and lies at y."""
    cdef double r = m - y, slope = min(max(r / smoothing, -share), 1 - share)
    cdef bint is_inside = (r >= -share * smoothing) & (r <= (1 - share) * smoothing)
    return Point(slope * (r - 0.5 * smoothing * slope), slope, 1 / smoothing if is_inside else 0.0)


cdef inline double above_tangent(double t, double ratio) noexcept nogil:
    """e^t − 1 − t, given e^t. Near the optimum of a large label, the plain form cancels."""
    cdef double series = 1 + t * (1.0 / 3 + t * (1.0 / 12 + t * (1.0 / 60 + t * (1.0 / 360))))
    return 0.5 * t * t * series if fabs(t) < 4e-3 else ratio - 1 - t


cdef inline Point poisson(double y, double m, double parameter, double smoothing) noexcept nogil:
    """Half the deviance, as are the next three."""
    cdef double count = y if y > 1e-300 else 1.0
    cdef double t = m - logarithm(count), ratio = exponential(t), mean = count * ratio
    cdef double rest = above_tangent(t, ratio)
    return Point(y * rest if y > 1e-300 else mean, mean - y, mean)


cdef inline Point gamma(double y, double m, double parameter, double smoothing) noexcept nogil:
    cdef double t = logarithm(max(y, 1e-300)) - m, ratio = exponential(t)
    return Point(above_tangent(t, ratio), 1 - ratio, ratio)


cdef inline Point tweedie(double y, double m, double power, double smoothing) noexcept nogil:
    """With t = m − log y, it is y^a·(above_tangent(a·t)/a + above_tangent(−b·t)/b)."""
    cdef double a = 2 - power, b = power - 1, level = logarithm(y if y > 1e-300 else 1.0)
    cdef double t = m - level, size = exponential(a * level)
    cdef double rising = exponential(a * t), falling = exponential(-b * t)
    cdef double rest = above_tangent(a * t, rising) * (1 / a)
    rest += above_tangent(-b * t, falling) * (1 / b)
    falling = falling if y > 1e-300 else 0.0
    return Point(
        size * rest if y > 1e-300 else rising * (1 / a),
        size * (rising - falling),
        size * (a * rising + b * falling),
    )


cdef inline Point negative_binomial(
    double y, double m, double theta, double smoothing
) noexcept nogil:
    """It is (y + θ)·(log(1 + s·(e^u − 1)) − s·u), with s = y/(y + θ) and u = m − log y.

    Or with 1 − s and −u. The form with the smaller s does not cancel.
    """
    cdef double count = y if y > 1e-300 else 1.0, trials = y + theta
    cdef double u = (m - logarithm(count)) * (-1.0 if y > theta else 1.0), ratio = exponential(u)
    cdef double mean = exponential(min(m, 600.0)), share = min(y, theta) / trials
    cdef double z = share * (above_tangent(u, ratio) + u) if y > 1e-300 else mean / theta
    cdef double near = log_of_ratio(z / (2 + z)), far = logarithm(1 + z)
    cdef double rest = (near if fabs(z) < 0.25 else far) - share * u
    cdef double below = theta / (mean + theta), above = mean / (mean + theta)
    return Point(trials * max(rest, 0.0), below * (mean - y), trials * above * below)


cdef struct Tile:  # what the loss makes of up to TILE rows
    double values[TILE]
    double curvatures[TILE]  # for softmax, a bound on the largest
    short lanes[TILE]  # see each_row
    double* slopes  # outputs × TILE
    double* shares  # softmax's probabilities, outputs × TILE


cdef extern from *:
    """
    /* exp and log are long chains. Writing a short in the loop makes the compiler take four vectors
       at a time, and their chains then overlap. */
    #define each_row(function, y, m, parameter, smoothing, count, values, slopes, bends, lanes) \\
        _Pragma("omp simd") for (int i = 0; i < (count); i++) { \\
            lanes[i] = i; \\
            __auto_type point = function((y)[i], (m)[i], parameter, smoothing); \\
            (values)[i] = point.value, (slopes)[i] = point.slope; \\
            (bends)[i] = point.curvature; \\
        }
    """
    void each_row(
        PointFunction function, const double* y, const double* m, double parameter,
        double smoothing, int count, double* values, double* slopes, double* bends, short* lanes,
    ) noexcept nogil


cdef void softmax(
    int classes, const double* y, const double* m, int64_t stride, int count, Tile* tile
) noexcept nogil:
    cdef double top[TILE]
    cdef double others[TILE]  # the sum of e^(m − top) over the wrong classes
    cdef double own[TILE]
    cdef double* share
    cdef double e, p
    cdef int i, k
    for i in range(count):
        top[i], others[i], tile.curvatures[i] = m[i], 0, 0
        own[i] = m[<int>y[i] * stride + i]
    for k in range(1, classes):
        for i in range(count):
            top[i] = max(top[i], m[k * stride + i])
    for k in range(classes):
        share = tile.shares + k * TILE
        for i in range(count):
            e = exponential(m[k * stride + i] - top[i])
            share[i] = e
            others[i] += 0.0 if y[i] == k else e
    for i in range(count):
        e = exponential(own[i] - top[i]) + others[i]
        # A sure row's loss is tiny, and would be lost in log(1 + tiny).
        p = log_one_plus(min(others[i], 1.0))
        tile.values[i] = p if (own[i] == top[i]) & (others[i] < 1) else (
            logarithm(e) + (top[i] - own[i])
        )
        top[i] = 1 / e
    for k in range(classes):
        share = tile.shares + k * TILE
        for i in range(count):
            p = share[i] * top[i]
            share[i] = p
            tile.slopes[k * TILE + i] = -others[i] * top[i] if y[i] == k else p
            tile.curvatures[i] = max(tile.curvatures[i], p * min(1.0, 2 - 2 * p))


cdef void derive(
    Loss loss, const double* y, const double* m, int64_t stride, int count, Tile* tile
) noexcept nogil:
    """Fill a tile from margins whose outputs lie `stride` apart."""
    cdef double* values = tile.values
    cdef double* slopes = tile.slopes
    cdef double* bends = tile.curvatures
    cdef short* lanes = tile.lanes
    cdef double parameter = loss.parameter, smoothing = loss.smoothing
    cdef int i
    if loss.kind == LOGISTIC:
        each_row(logistic, y, m, parameter, smoothing, count, values, slopes, bends, lanes)
    elif loss.kind == SQUARED:
        each_row(squared, y, m, parameter, smoothing, count, values, slopes, bends, lanes)
    elif loss.kind == HUBER:
        each_row(huber, y, m, parameter, smoothing, count, values, slopes, bends, lanes)
    elif loss.kind == SQUARED_HINGE:
        each_row(squared_hinge, y, m, parameter, smoothing, count, values, slopes, bends, lanes)
    elif loss.kind == HINGE:
        each_row(hinge, y, m, parameter, smoothing, count, values, slopes, bends, lanes)
    elif loss.kind == POISSON:
        each_row(poisson, y, m, parameter, smoothing, count, values, slopes, bends, lanes)
    elif loss.kind == GAMMA:
        each_row(gamma, y, m, parameter, smoothing, count, values, slopes, bends, lanes)
    elif loss.kind == TWEEDIE:
        each_row(tweedie, y, m, parameter, smoothing, count, values, slopes, bends, lanes)
    elif loss.kind == NEGATIVE_BINOMIAL:
        each_row(negative_binomial, y, m, parameter, smoothing, count, values, slopes, bends, lanes)
    elif loss.kind == QUANTILE:
        each_row(quantile, y, m, parameter, smoothing, count, values, slopes, bends, lanes)
    elif loss.kind == SOFTMAX:
        softmax(loss.outputs, y, m, stride, count, tile)
    else:  # a loss that lacks its branch must not pass for another
        for i in range(count):
            values[i] = slopes[i] = bends[i] = NAN


cdef inline double dual_change(
    Loss loss, double y, double m, double curvature, double t
) noexcept nogil:
    """A change Δ of a row's slope: about curvature·t, and exact however small t is.

    The new slope is one that the loss can have, and its Fenchel-Young term is at most Δ·t.
    """
    cdef double low = -DBL_MAX, high = DBL_MAX
    if loss.kind in (LOGISTIC, POISSON, GAMMA, TWEEDIE, NEGATIVE_BINOMIAL):  # |loss‴| ≤ loss″
        return curvature * min(max(t, -1.0), 1.0)
    if loss.kind == HUBER:
        low, high = y - m - loss.parameter, y - m + loss.parameter
    elif loss.kind == SQUARED_HINGE:
        low, high = (low, y - m) if y > 0 else (y - m, high)
    elif loss.kind != SQUARED:
        return 0
    return steepness(loss) * (min(max(t, low), high) - min(max(0.0, low), high))


# The local pass needs slope(m + t) − slope(m), in float32 and without cancellation. It only
# proposes a direction, so a close model will do. `anchor` takes two numbers from the row once a
# round, and `slope_change` works from those.

cdef struct Anchor:
    float low
    float high


cdef inline Anchor anchor(
    Loss loss, double y, double m, double slope, double curvature
) noexcept nogil:
    """For logistic, σ(m) and σ(−m). For the log link, the curvature and the rate of its growth.

    For a piecewise quadratic, where t meets its curved part.
    """
    cdef double wrong, rate, room = loss.parameter if loss.kind == HUBER else loss.smoothing
    if loss.kind == LOGISTIC:
        wrong = fabs(slope)
        return Anchor(wrong, curvature / wrong) if y < 0 else Anchor(curvature / wrong, wrong)
    if loss.kind == NEGATIVE_BINOMIAL:  # the logistic loss of y + θ trials, at m − log θ
        rate = 1 / (1 + loss.parameter * exponential(-m))
        return Anchor(rate, (y + loss.parameter) / (1 + exponential(m) / loss.parameter))
    if loss.kind == POISSON:
        return Anchor(curvature, 1)
    if loss.kind == GAMMA:
        return Anchor(curvature, -1)
    if loss.kind == TWEEDIE:
        rate = (2 - loss.parameter) * (loss.parameter - 1) * slope / curvature
        rate += 3 - 2 * loss.parameter
        return Anchor(curvature, rate if fabs(rate) > 1e-3 else 1e-3)  # it is a divisor
    if loss.kind == QUANTILE:
        return Anchor(y - m - loss.parameter * room, y - m + (1 - loss.parameter) * room)
    if loss.kind == HUBER:
        return Anchor(y - m - room, y - m + room)
    if loss.kind == HINGE:
        return Anchor(y - m - room, y - m) if y > 0 else Anchor(y - m, y - m + room)
    if loss.kind == SQUARED_HINGE:
        return Anchor(-FLT_MAX, y - m) if y > 0 else Anchor(y - m, FLT_MAX)
    return Anchor(-FLT_MAX, FLT_MAX)


cdef inline void pass_curvatures(Loss loss, Tile* tile, int count) noexcept nogil:
    """Turn a tile's curvatures into those that a long step will meet."""
    cdef int i
    if loss.kind == HUBER:  # the secant: how fast the slope changes on the way to zero
        for i in range(count):
            tile.curvatures[i] *= 1 if tile.curvatures[i] == 1 else 1 / HUBER_TRACE


cdef inline float clamp(float x, float low, float high) noexcept nogil:
    return min(max(x, low), high)


cdef inline float growth(float t, float* base) noexcept nogil:
    """e^t − 1 ≈ the result / base, from e^t ≈ ((8 + t) / (8 − t))^4."""
    cdef float u = clamp(t * <float>0.125, <float>-0.9, <float>0.9)
    cdef float square = (<float>1 - u) * (<float>1 - u)
    base[0] = square * square
    return <float>8 * u * (<float>1 + u * u)


cdef inline float slope_change(LossKind kind, Anchor at, float t, float* base) noexcept nogil:
    """The result / base, up to the factor `steepness`. A caller may save the division."""
    cdef float rise
    if kind == LOGISTIC or kind == NEGATIVE_BINOMIAL:
        rise = at.low * growth(t, base)
        base[0] += rise
        return at.high * rise
    if kind == POISSON:
        return at.low * growth(t, base)
    if kind == GAMMA or kind == TWEEDIE:
        rise = growth(at.high * t, base)
        base[0] *= at.high
        return at.low * rise
    base[0] = 1
    return clamp(t, at.low, at.high) - clamp(0, at.low, at.high)


cdef inline double steepness(Loss loss) noexcept nogil:
    if loss.kind == HINGE or loss.kind == QUANTILE:
        return 1 / loss.smoothing
    return 2 if loss.kind == SQUARED_HINGE else 1


cdef inline void softmax_change(int classes, const float* shares, float* t) noexcept nogil:
    """Replace the changes of a row's margins by the changes of its slopes."""
    cdef float mean = dot_floats(shares, t, classes), base, rise
    cdef int k
    for k in range(classes):
        rise = growth(t[k] - mean, &base)
        t[k] = rise / base
    mean = dot_floats(shares, t, classes)
    for k in range(classes):
        t[k] = shares[k] * (t[k] - mean) / (<float>1 + mean)
