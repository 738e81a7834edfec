"""Reading a formula. No part of one is ever run: its text becomes plain data, or a message.

`parser.py` finds its terms, and `factors.py` reads one factor of a term, such as `s(x, k=20)`.
`types/formula_terms.py` then makes features of them.
"""
