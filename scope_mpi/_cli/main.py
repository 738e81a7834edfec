"""Start the ranks, run one command on rank 0, and end every rank with the same exit code."""

import time

from scope_mpi._base.errors import announce, describe
from scope_mpi._base.storage import ranges
from scope_mpi._cli import commands, self_check
from scope_mpi._cli.arguments import parse
from scope_mpi._comm import launch, threads
from scope_mpi._comm.team import Team
from scope_mpi._options import callers, spelling
from scope_mpi._run.supervision import OnSignals

_COMMANDS = {
    None: self_check.run,
    "shard": commands.shard,
    "inspect": commands.inspect,
    "train": commands.train,
    "predict": commands.predict,
    "evaluate": commands.evaluate,
    "coefficients": commands.coefficients,
    "relativities": commands.relativities,
    "export": commands.export,
    "report": commands.report,
}


def _fail(error: BaseException) -> int:
    exit_code, message = describe(error)
    announce(exit_code, message)
    return exit_code


def run(argv: list[str]) -> int:
    def lead(team: Team) -> int:
        try:
            args, team.supervisor = parse(argv), OnSignals(commands.warn)
            threads.allow(team, args.threads if args.command else 1)
            return _COMMANDS[args.command](team, args)
        except SystemExit:  # --help and --version
            return 0
        except (Exception, KeyboardInterrupt) as error:
            if not team.is_in_step:
                raise  # only an abort can end the other ranks now, and it gives the message
            return _fail(error)

    try:
        world = launch.join_world()
    except Exception as error:
        if launch.launcher_rank() == 0:
            return _fail(error)
        time.sleep(2)  # a launcher kills the rest when one rank fails: let rank 0 speak first
        return describe(error)[0]
    with spelling.using(callers.COMMAND), ranges.caching():
        return launch.run(world, lead)
