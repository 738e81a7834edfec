# The interior-point method's arithmetic on terms of the form  max over α of α·r − softness·α²/2,
# where α has a lower bound, an upper one or both. Each bound has a slack and a multiplier. On the
# central path weight·slack·multiplier is one product for all, and r − softness·α is the upper
# multiplier less the lower.

cdef struct Side:
    double slack  # infinite, with no multiplier, where there is no bound
    double multiplier

cdef struct Term:
    double slope  # α
    Side lower
    Side upper
    double predicted  # α's change in the step that aims at a product of 0
    double change  # and in the step that will be taken


cdef inline double aim_of(Side side, double predicted, double product) noexcept nogil:
    """The wanted product, less a predicted change's second-order term, over the slack."""
    cdef double share = predicted / side.slack
    return product / side.slack + side.multiplier * share * (1 + share)


cdef inline double multiplier_change(Side side, double aim, double change) noexcept nogil:
    return aim - side.multiplier * (1 + change / side.slack)


cdef inline double stiffness(const Term* term, double softness) noexcept nogil:
    return 1 / (
        softness + term.lower.multiplier / term.lower.slack
        + term.upper.multiplier / term.upper.slack
    )


cdef inline double drive(const Term* term, double softness, double product) noexcept nogil:
    """α's change is its stiffness times: this, plus r after the step."""
    return (
        aim_of(term.lower, term.predicted, product) - aim_of(term.upper, -term.predicted, product)
        - softness * term.slope
    )


cdef inline void weigh_side(
    Side side, double change, double aim, double weight, double* sums
) noexcept nogil:
    if side.slack > DBL_MAX:
        return
    cdef double other = multiplier_change(side, aim, change)
    sums[0] = max(sums[0], -change / side.slack, -other / side.multiplier)
    sums[1] += 1
    sums[2] += weight * side.slack * side.multiplier
    sums[3] += weight * (side.slack * other + change * side.multiplier)
    sums[4] += weight * change * other


@cython.final
cdef class Barrier:
    """`state` has a row for each term, with the fields of a `Term`."""

    cdef Term* terms
    cdef const double* weights
    cdef int64_t count
    cdef double softness, product
    cdef object _arrays

    def __init__(self, state, weights, double softness):
        self.count, self.softness, self._arrays = len(state), softness, (state, weights)
        self.terms = <Term*>writing(state, "float64", self.count * (sizeof(Term) // sizeof(double)))
        self.weights = <const double*>optional(weights, "float64", self.count)

    cdef inline double product_of(self, int64_t i) noexcept nogil:
        cdef double weight = self.weights[i] if self.weights else 1
        return self.product / weight if weight else 0

    def stiffnesses(self, out):
        """How fast each α follows its r."""
        cdef double* found = <double*>writing(out, "float64", self.count)
        cdef int64_t i
        with nogil:
            for i in range(self.count):
                found[i] = stiffness(self.terms + i, self.softness)

    def aim(self, residuals, double product, out):
        """Aim the next step at this product, and find each α after it if no r were to change.

        A product of 0 starts a new prediction. Any other corrects the last one.
        """
        cdef const double* r = <const double*>reading(residuals, "float64", self.count)
        cdef double* found = <double*>writing(out, "float64", self.count)
        cdef Term* term
        cdef int64_t i
        self.product = product
        with nogil:
            for i in range(self.count):
                term = self.terms + i
                term.predicted = term.change if product else 0
                term.change = stiffness(term, self.softness) * (
                    r[i] + drive(term, self.softness, self.product_of(i))
                )
                found[i] = term.slope + term.change

    def follow(self, changes):
        """Complete the step, given each r's change.

        Returns 1 over the longest step inside the bounds; the number of bounds; and the three
        coefficients of their weighted sum of products, as a polynomial in the step.
        """
        cdef const double* moved = <const double*>reading(changes, "float64", self.count)
        answer = np.zeros(5)
        cdef double* sums = <double*>writing(answer, "float64", 5)
        cdef double weight, aim
        cdef Term* term
        cdef int64_t i
        with nogil:
            for i in range(self.count):
                term, weight = self.terms + i, self.weights[i] if self.weights else 1
                term.change += stiffness(term, self.softness) * moved[i]
                if weight:
                    aim = aim_of(term.lower, term.predicted, self.product_of(i))
                    weigh_side(term.lower, term.change, aim, weight, sums)
                    aim = aim_of(term.upper, -term.predicted, self.product_of(i))
                    weigh_side(term.upper, -term.change, aim, weight, sums)
        return answer

    def advance(self, double step):
        cdef double aim
        cdef Term* term
        cdef int64_t i
        with nogil:
            for i in range(self.count):
                term = self.terms + i
                if self.weights and not self.weights[i]:
                    continue
                aim = aim_of(term.lower, term.predicted, self.product_of(i))
                term.lower.multiplier += step * multiplier_change(term.lower, aim, term.change)
                aim = aim_of(term.upper, -term.predicted, self.product_of(i))
                term.upper.multiplier += step * multiplier_change(term.upper, aim, -term.change)
                term.slope += step * term.change
                term.lower.slack += step * term.change
                term.upper.slack -= step * term.change
