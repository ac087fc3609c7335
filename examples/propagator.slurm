#!/bin/bash
# Propagators on a cluster, for one gauge file or for an ensemble:
#   sbatch examples/propagator.slurm conf.100
#   sbatch --array=0-49 examples/propagator.slurm conf.*     # task N takes file number N
# After a time limit or a failure, submit the same line again. It keeps the kernel modes and the
# finished solutions. Adapt the node size and the modules to your site, and see
# docs/performance.md for a forecast of the memory and the time.
#SBATCH --job-name=overlap
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=64
#SBATCH --cpus-per-task=1
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# module load petsc slepc
source "${PETSC_OVERLAP_ENV:-$HOME/petsc-overlap/.venv}/bin/activate"

files=("$@")
task=${SLURM_ARRAY_TASK_ID:-0}
if ((task >= $#)); then
  echo "error: task $task has no gauge file; $# were given, and they are counted from 0" >&2
  exit 2
elif (($# > 1)) && [[ -z ${SLURM_ARRAY_TASK_ID:-} ]]; then
  echo "error: $# gauge files need a job array; add --array=0-$(($# - 1))" >&2
  exit 2
fi
gauge=${files[task]}
name=$(basename "$gauge")

# Slurm's default starts no MPI. Open MPI needs pmix, and MPICH pmi2; see srun --mpi=list.
srun --mpi="${SLURM_MPI_TYPE:-pmix}" --kill-on-bad-exit --cpu-bind=cores petsc-overlap propagator \
  -gauge_file "$gauge" -lattice_bc antiperiodic \
  -smear_type hex -smear_steps 2 -wilson_mass -1.4 \
  -overlap_mu 0.01,0.02,0.04,0.08 \
  -sign_modes_file "$name.kernel-modes.h5" \
  -propagator_file "$name.propagator.h5" \
  -report_file "$name.json"
