# The interior-point method's arithmetic on terms of the form  max over α of α·r − softness·α²/2,
# where α has a lower bound, an upper one or both. Each bound has a slack and a multiplier. On the
# central path weight·slack·multiplier is one product for all, and r − softness·α is the upper
# multiplier less the lower.

cdef struct Side:
    double slack  # infinite, with no multiplier, where there is no bound
    double multiplier

cdef struct Aim:
    double product  # of a slack and its multiplier
    double trust  # in the predicted change

cdef struct Term:
    double slope  # α
    Side lower
    Side upper
    double predicted  # α's change in the step that aims at a product of 0
    double change  # and in the step that will be taken


cdef inline double aim_of(Side side, double predicted, Aim aim) noexcept nogil:
    """The wanted product, less a predicted change's second-order term, over the slack."""
    cdef double share = predicted / side.slack
    return aim.product / side.slack + aim.trust * side.multiplier * share * (1 + share)


cdef inline double multiplier_change(Side side, double aim, double change) noexcept nogil:
    return aim - side.multiplier * (1 + change / side.slack)


cdef inline double stiffness(const Term* term, double softness) noexcept nogil:
    return 1 / (
        softness + term.lower.multiplier / term.lower.slack
        + term.upper.multiplier / term.upper.slack
    )


cdef inline double drive(const Term* term, double softness, Aim aim) noexcept nogil:
    """α's change is its stiffness times: this, plus r after the step."""
    return (
        aim_of(term.lower, term.predicted, aim) - aim_of(term.upper, -term.predicted, aim)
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
    cdef double softness, product, trust
    cdef object _arrays

    def __init__(self, state, weights, double softness):
        self.count, self.softness, self._arrays = len(state), softness, (state, weights)
        self.terms = <Term*>writing(state, "float64", self.count * (sizeof(Term) // sizeof(double)))
        self.weights = <const double*>optional(weights, "float64", self.count)

    cdef inline Aim aim_for(self, int64_t i) noexcept nogil:
        cdef double weight = self.weights[i] if self.weights else 1
        return Aim(self.product / weight if weight else 0, self.trust)

    def stiffnesses(self, out):
        """How fast each α follows its r."""
        cdef double* found = <double*>writing(out, "float64", self.count)
        cdef int64_t i
        with nogil:
            for i in range(self.count):
                found[i] = stiffness(self.terms + i, self.softness)

    def aim(self, residuals, double product, double trust, out):
        """Aim the next step at this product, and find each α after it if no r were to change.

        The last aim's step predicts this one's second-order term, of which `trust` counts.
        """
        cdef const double* r = <const double*>reading(residuals, "float64", self.count)
        cdef double* found = <double*>writing(out, "float64", self.count)
        cdef Term* term
        cdef int64_t i
        self.product, self.trust = product, trust
        with nogil:
            for i in range(self.count):
                term = self.terms + i
                term.predicted = term.change if trust else 0
                term.change = stiffness(term, self.softness) * (
                    r[i] + drive(term, self.softness, self.aim_for(i))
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
                    aim = aim_of(term.lower, term.predicted, self.aim_for(i))
                    weigh_side(term.lower, term.change, aim, weight, sums)
                    aim = aim_of(term.upper, -term.predicted, self.aim_for(i))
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
                aim = aim_of(term.lower, term.predicted, self.aim_for(i))
                term.lower.multiplier += step * multiplier_change(term.lower, aim, term.change)
                aim = aim_of(term.upper, -term.predicted, self.aim_for(i))
                term.upper.multiplier += step * multiplier_change(term.upper, aim, -term.change)
                term.slope += step * term.change
                term.lower.slack += step * term.change
                term.upper.slack -= step * term.change
