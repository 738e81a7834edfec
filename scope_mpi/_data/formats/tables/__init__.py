"""Tables: named columns of numbers, words and vectors. All of this needs pyarrow."""
