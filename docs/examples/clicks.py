"""Writes nine days of made-up impressions of ads, as clicks/2024-03-01.csv and so on."""

from pathlib import Path

import numpy as np
import pandas as pd

ROWS, FIRST_DAY = 50_000, pd.Timestamp("2024-03-01")
LEVELS = {"user_id": 20_000, "ad_id": 500, "site_id": 200}

random = np.random.default_rng(0)
effects = {name: random.normal(0, 0.6, count) for name, count in LEVELS.items()}
Path("clicks").mkdir(exist_ok=True)
for day in pd.date_range(FIRST_DAY, periods=9):
    effects["ad_id"] += random.normal(0, 0.15, LEVELS["ad_id"])  # ads wear out, and catch on
    seconds = np.sort(random.integers(86_400, size=ROWS))
    table = pd.DataFrame({"at": int(day.timestamp()) + seconds})
    table["device"] = random.choice(["phone", "tablet", "desktop"], ROWS, p=[0.6, 0.1, 0.3])
    scores = -3 + 0.4 * (table.device == "phone") + 0.3 * np.sin(seconds * 2 * np.pi / 86_400)
    for name, count in LEVELS.items():
        table[name] = (count * random.random(ROWS) ** 3).astype(int)
        scores += effects[name][table[name]]
    table["clicked"] = 1 * (scores + random.logistic(size=ROWS) > 0)
    table.to_csv(f"clicks/{day.date()}.csv", index=False)
