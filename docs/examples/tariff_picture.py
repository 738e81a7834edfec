"""Draws the README's picture as tariff.png, from the file frequency.h5 of docs/pricing.md."""

import matplotlib.pyplot as plt

import scope_mpi

model = scope_mpi.load_model("frequency.h5")
figure, panels = plt.subplots(1, 3, figsize=(13, 3.5), layout="constrained")
for term, axes in zip([None, "s(age, by=female)", "coinsurance"], panels, strict=True):
    model.plot(term, axes)
figure.savefig("tariff.png", dpi=90)
