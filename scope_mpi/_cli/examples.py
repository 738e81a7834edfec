"""What each command's help ends with."""

_EXAMPLES = {
    None: [
        "scope-mpi train train.svm --out model.h5",
        "mpiexec -n 5 scope-mpi evaluate model.h5 test.svm",
    ],
    "shard": [
        "scope-mpi shard train.svm --out shards",
        "scope-mpi shard test.svm --out test-shards --like shards",
    ],
    "inspect": ["scope-mpi inspect orders.csv --label late --workers 16"],
    "train": [
        "scope-mpi train orders.csv --label late --out late.h5",
        "mpiexec -n 5 scope-mpi train shards --l2 1e-6 --out model.h5 --log log.jsonl",
    ],
    "predict": ["scope-mpi predict model.h5 test.svm --out predictions.csv"],
    "evaluate": [
        "scope-mpi evaluate late.h5 orders.csv --by city --calibration",
        "scope-mpi evaluate late.h5 orders.csv --by city --plot late.html",
    ],
    "relativities": ["scope-mpi relativities late.h5 --out odds.csv"],
    "coefficients": ["scope-mpi coefficients late.h5 --top 20"],
    "export": ["scope-mpi export late.h5 --to onnx --named-inputs --out late.onnx"],
    "report": ["scope-mpi report log.jsonl --out report.html"],
}


def of(command: str | None) -> str:
    lines = _EXAMPLES[command]
    return "\n  ".join([f"example{'s' * (len(lines) > 1)}:", *lines])
