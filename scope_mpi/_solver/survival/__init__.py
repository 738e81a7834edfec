"""Cox regression. docs/method.md has its formulas.

A slot is a distinct event time within a stratum. The Workers sum e^margin for each slot, and the
Master sends back running sums, so no row ever leaves its Worker.
"""
