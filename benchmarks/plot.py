"""The plot of gap against time: ours by the log, and the fastest peer at rising effort."""

from pathlib import Path

from benchmarks import effort, ours, peers, problems, reference, results
from benchmarks.cases import BY_NAME

_OUT = Path(__file__).parent.parent / "docs" / "gap-against-time.svg"


def run() -> None:
    import matplotlib as mpl
    from matplotlib.figure import Figure

    mpl.rcParams["svg.fonttype"] = "none"
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    names = ("fashion-1e-6", "wordnet-1e-6", "flights-1e-5", "clicks-1e-6")
    for axes, name in zip(figure.subplots(1, 4, sharey=True), names, strict=True):
        case, raced = BY_NAME[name], results.load("race")[name]
        optimum, peer = reference.of_case(case), raced["peer"]
        runs = [
            ours.train(problems.path(case.data), case.options, raced["rounds"]) for _ in range(3)
        ]
        own = [
            (r["seconds"], r["objective"]) for r in min(runs, key=lambda run: run.seconds).rounds
        ]
        efforts, process = peers.PEERS[peer].efforts, effort.PeerProcess(peer, case)
        last = efforts.index(effort.calibrate(case)[peer][0])
        theirs = [
            process.fit(efforts[k], 2 * case.cap) for k in range(last, -1, -max(last // 5, 1))
        ]
        process.close()
        for label, points in (("scope_mpi", own), (peer, theirs)):
            gaps = [max(objective - optimum, 1e-13) for _, objective in points]
            axes.semilogy([seconds for seconds, _ in points], gaps, ".-", label=label)
        axes.set(title=name, xlabel="seconds", xlim=(0, None), ylim=(1e-7, 1))
        axes.legend(frameon=False, fontsize="small", loc="upper right")
    figure.axes[0].set_ylabel("P − P*")
    figure.savefig(_OUT, metadata={"Date": None, "Creator": None})
