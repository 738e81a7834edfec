"""Write scikit-learn's handwritten digits (UCI) as LIBSVM text: odd digits against even ones."""

import sys
from pathlib import Path

from sklearn.datasets import dump_svmlight_file, load_digits

folder = Path(sys.argv[1])
folder.mkdir(exist_ok=True)
X, digits = load_digits(return_X_y=True)
for name, rows in (("train", slice(0, 1400)), ("test", slice(1400, None))):
    dump_svmlight_file(X[rows], digits[rows] % 2, str(folder / f"{name}.svm"), zero_based=False)
