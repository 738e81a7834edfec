"""The ranks' peak memory, against what the manual says to allow."""

from benchmarks import ours, problems, results


def run() -> None:
    rows = []
    for name in ("fashion", "wordnet", "flights", "dense", "clicks"):
        path, (count, width) = problems.path(name), problems.load(name)[0].shape
        end = ours.train(path, ["--l2", "1e-6"], 5, ranks=3).end
        budget = (1.15 * path.stat().st_size + 80 * count) / 2 + 96 * width + 150e6
        sizes = end["peak_memory_bytes"], budget, end["master_peak_memory_bytes"]
        rows.append([name, *(f"{size / 1e6:.0f}" for size in sizes)])
    results.print_table(["Data", "A Worker's peak, MB", "Its budget", "The Master's peak"], rows)
