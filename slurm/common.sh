# What the batch scripts share: finding Python, starting the ranks, and requeueing.
# docs/cluster.md describes the SCOPE_* variables that change what it does.

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

if [[ -n ${SCOPE_PYTHON:-} ]]; then
    python=$SCOPE_PYTHON
elif [[ -z ${VIRTUAL_ENV:-} && -x $checkout/.venv/bin/python ]]; then
    python=$checkout/.venv/bin/python
else
    python=$(command -v python3)
fi

# sbatch passes on the variables of a job that submits this one, and Slurm replaces only those that
# apply to the new job. So the rest are checked against the controller's record.
forget_inherited() {
    local record name
    record=$(scontrol show job --oneliner "$SLURM_JOB_ID" | grep "^JobId=$SLURM_JOB_ID ") || return 0
    [[ $record == *" ArrayJobId="* ]] || unset "${!SLURM_ARRAY_@}"
    [[ $record == *" NtasksPerN:B:S:C=0:"* ]] && unset SLURM_NTASKS_PER_NODE
    [[ $record == *" MinMemoryCPU="* ]] && unset SLURM_MEM_PER_NODE
    [[ $record == *" MinMemoryNode="* ]] && unset SLURM_MEM_PER_CPU
    [[ $record =~ \ MinMemory(CPU|Node)=0\  ]] && unset "${!SLURM_MEM_PER_@}"
    [[ $record =~ \ Restarts=([0-9]+) ]] && export SLURM_RESTART_COUNT=${BASH_REMATCH[1]}
    [[ $record =~ \ CPUs/Task=([0-9]+) ]] || return 0
    for name in SLURM_CPUS_PER_TASK SRUN_CPUS_PER_TASK; do
        ((${!name:-0} > BASH_REMATCH[1])) && unset "$name" SLURM_TRES_PER_TASK
    done
    if [[ -n ${SLURM_STEP_ID:-} ]]; then  # it was submitted from a task of srun
        unset "${!SLURM_STEP@}" "${!SLURM_CPU_BIND@}" "${!PMI@}" SLURM_DISTRIBUTION
    fi
}
forget_inherited

# One element of an array has the whole array's id, and Slurm takes that for all of them.
job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
job=${job:-$SLURM_JOB_ID}

# Slurm grants every node --ntasks-per-node, but would start only the scripts' own 17.
if [[ ${SLURM_NTASKS:-} == 17 && -n ${SLURM_NTASKS_PER_NODE:-} ]]; then
    export SLURM_NTASKS=$((SLURM_JOB_NUM_NODES * SLURM_NTASKS_PER_NODE))
    export SLURM_NPROCS=$SLURM_NTASKS
fi

# Sets `words` to the arguments. In an array, %a is the element's number, as in Slurm's file names.
number_arguments() {
    local word before=''
    words=()
    for word; do
        if [[ -n ${SLURM_ARRAY_TASK_ID:-} && $before != --date-format && $word != --date-format=* ]]; then
            word=${word//%a/$SLURM_ARRAY_TASK_ID}
        fi
        words+=("$word")
        before=$word
    done
}

# Prints the name of the MPI library that the ranks will load. It does not start MPI.
mpi_library() {
    "$python" -c '
import mpi4py
mpi4py.rc.initialize = False
import scope_mpi
from mpi4py import MPI
print(MPI.get_vendor()[0])'
}

# Left alone, Open MPI and Slurm 22.05's srun may bind all of a rank's threads to one core.
spread_threads() {
    local cores=${SRUN_CPUS_PER_TASK:-$SLURM_CPUS_PER_TASK}
    if [[ $1 == mpiexec ]]; then
        launcher+=(--bind-to none)
    elif srun --cpus-per-task="$cores" true < /dev/null 2> /dev/null; then
        export SRUN_CPUS_PER_TASK=$cores
    else  # Slurm can grant too few for that, where a node's cores are no multiple of a task's
        export SLURM_CPU_BIND=${SLURM_CPU_BIND:-none}
    fi
}

choose_launcher() {
    local library plugin mpiexec
    if ! library=$(mpi_library 2>&1); then
        echo "scope_mpi: error: $python can't load scope_mpi and an MPI library (${library##*$'\n'})." \
            "Load your MPI module before sbatch, or set SCOPE_PYTHON" >&2
        exit 2
    fi
    mpiexec=$(dirname "$python")/mpiexec
    if [[ ! -x $mpiexec || -n ${MPI4PY_LIBMPI:-} ]]; then mpiexec=mpiexec; fi
    plugin=pmi2
    if [[ $library == *"Open MPI"* ]]; then plugin=pmix; fi
    if [[ $library == *Cray* ]]; then plugin=cray_shasta; fi
    plugin=${SLURM_MPI_TYPE:-$plugin}

    local wanted=${SCOPE_LAUNCHER:-}
    if [[ -z $wanted ]]; then
        wanted=mpiexec
        if [[ $(srun --mpi=list 2>&1) == *"$plugin"* ]]; then wanted=srun; fi
    fi
    case $wanted in
        srun) launcher=(srun --kill-on-bad-exit "--mpi=$plugin") ;;  # or a killed rank hangs the job
        mpiexec) launcher=("$mpiexec" -n "$SLURM_NTASKS") ;;
        *) read -ra launcher <<< "$wanted" ;;
    esac
    if ((${SLURM_CPUS_PER_TASK:-1} > 1)); then spread_threads "$wanted"; fi
}

# Runs `python -m scope_mpi "$@"` on every task. Sets `status`, and `ended` if Slurm is ending the job.
run_ranks() {
    local child='' interrupted words
    ended='' status=0
    number_arguments "$@"
    choose_launcher
    trap 'interrupted=1; kill -USR1 $child 2> /dev/null' USR1
    trap 'interrupted=1 ended=1' TERM  # Slurm signals the ranks itself; wait for their checkpoint
    "${launcher[@]}" "$python" -m scope_mpi "${words[@]}" < /dev/null &
    child=$!
    while
        interrupted=''
        wait "$child"
        status=$?
        [[ -n $interrupted ]] && ((status > 128))
    do
        kill -0 "$child" 2> /dev/null || { wait "$child"; status=$?; break; }
    done
}

# After a pause (75), or a few times after a rank was killed, as that may be for a lasting reason.
requeue_if_unfinished() {
    local most=0
    case $status in
        75) most=${SCOPE_MAX_REQUEUES:-100} ;;
        9 | 137) most=$((${SCOPE_MAX_REQUEUES:-3} < 3 ? ${SCOPE_MAX_REQUEUES:-3} : 3)) ;;
    esac
    if [[ -z $ended ]] && ((${SLURM_RESTART_COUNT:-0} < most)); then
        echo "scope_mpi: requeueing job $job after exit code $status"
        scontrol requeue "$job"
    fi
}
