#!/bin/sh
# One model on a cluster: sbatch configs/slurm.sh evaluation.yaml milk
#SBATCH --job-name=rrtdm
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=0
#SBATCH --time=02:00:00
#SBATCH --signal=TERM@300
set -eu

file=$1
model=$2
# Set LAUNCH="mpiexec" where srun does not start your MPI library.
: "${LAUNCH:=srun --mpi=pmi2}"

# Only the solver uses the other nodes. If the time runs out there, submit this again: it goes on from a checkpoint.
rrtdm run "$file" --model "$model" --until datum
$LAUNCH rrtdm solve "$file" --model "$model"
rrtdm run "$file" --model "$model"
