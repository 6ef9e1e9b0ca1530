#!/bin/bash
# Spinsmith for the length of one allocation:  sbatch --nodes 4 deploy/slurm.sh
#
# `spinsmith` must be on the PATH of every node. The first node also runs the Ray head and the service.
# Submit the script again and unfinished jobs go on from their checkpoints.
# With --no-kill, the allocation outlives the loss of any node but the first.
#
#SBATCH --job-name=spinsmith
#SBATCH --nodes=2
#SBATCH --exclusive
#SBATCH --no-kill
#SBATCH --time=12:00:00
#SBATCH --signal=B:TERM@60
set -euo pipefail

state=${SPINSMITH_STATE:-$HOME/spinsmith-state}
port=${SPINSMITH_PORT:-8000}
first_node=$(hostname)
head=$first_node:${RAY_PORT:-6380}
secret() { od -An -N24 -tx1 /dev/urandom | tr -d ' \n'; }

umask 077
mkdir -p "$state"
[[ -s $state/token ]] || secret > "$state/token"
RAY_AUTH_TOKEN=$(secret)
export RAY_AUTH_TOKEN

spinsmith node --head --ray "$head" &
head_node=$!
srun --ntasks-per-node=1 --cpu-bind=none --kill-on-bad-exit=0 --no-kill spinsmith node --ray "$head" &
workers=$!
SPINSMITH_TOKENS=$(cat "$state/token") spinsmith serve --host 0.0.0.0 --port "$port" --state "$state" --ray "$head" &
service=$!
echo "The service is at http://$first_node:$port, and its token is in $state/token"

# The service stops first, so that it hands its jobs back while Ray still runs.
stop() {
    kill "$service" 2> /dev/null || true
    wait "$service" || true
    kill "$workers" "$head_node" 2> /dev/null || true
    wait
}
trap stop EXIT
trap 'exit 0' TERM INT
wait "$service"
