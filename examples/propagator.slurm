#!/bin/bash
# A propagator on a cluster: sbatch examples/propagator.slurm GAUGE_FILE
# For the memory and time of one mass without modes, run this on all 64 cores of one node:
#   petsc-overlap bench -overlap_mu 0.01 -bench_forecast X,Y,Z,T -bench_forecast_ranks 256
# Adapt the node size, the modules and the environment's path to your site.
#SBATCH --job-name=overlap
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=64
#SBATCH --cpus-per-task=1
#SBATCH --time=12:00:00
#SBATCH --requeue
set -euo pipefail

# module load petsc slepc
source "$HOME/petsc-overlap/.venv/bin/activate"

gauge=$1
name=$(basename "$gauge")

# The same job, submitted again after a time limit, keeps its low modes and finished solutions.
srun --cpu-bind=cores petsc-overlap propagator \
  -gauge_file "$gauge" -lattice_bc antiperiodic \
  -smear_type hex -smear_steps 2 -wilson_mass -1.4 \
  -overlap_mu 0.01,0.02,0.04,0.08 \
  -overlap_modes 24 -overlap_modes_file "$name.modes.h5" \
  -propagator_file "$name.propagator.h5" \
  -report_file "$name.json"
