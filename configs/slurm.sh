#!/bin/sh
# One model on a cluster: sbatch configs/slurm.sh evaluation.yaml milk
#SBATCH --job-name=rrtdm
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=0
#SBATCH --time=02:00:00
#SBATCH --signal=B:USR1@300
set -eu

file=$1
model=$2
# srun does not inherit --cpus-per-task in every release of Slurm. `srun --mpi=list` names the plugins; where none
# starts your MPI library, set LAUNCH="mpiexec --bind-to none".
: "${LAUNCH:=srun --mpi=pmi2 --cpus-per-task=${SLURM_CPUS_PER_TASK:-1}}"

# Passes Slurm's warning of the time limit on. rrtdm then saves its rounds, and stops.
step() {
    "$@" &
    child=$!
    trap 'kill -USR1 "$child"; wait "$child" || true; exit 143' USR1
    wait "$child" || exit
}

# Only the solver uses the other nodes. If the time runs out there, submit this again: it goes on from a checkpoint.
step rrtdm run "$file" --model "$model" --until datum
step $LAUNCH rrtdm solve "$file" --model "$model"
step rrtdm run "$file" --model "$model"
