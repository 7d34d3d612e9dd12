#!/bin/bash
# A private one-node Slurm, for trying the job scripts. It needs root and Debian's slurm-wlm and munge.
#     jobs/slurm/one-node-cluster.sh start FOLDER;  export SLURM_CONF=FOLDER/slurm.conf
#     jobs/slurm/one-node-cluster.sh stop FOLDER
# FOLDER's path must have no spaces, and all its parents must be open to everyone.
# PARMAZE_CPUS makes the node claim that many cores, for trying more ranks than it has.
set -eu
[ $# -eq 2 ] || { echo "usage: $0 start|stop FOLDER" >&2; exit 2; }
folder=$(realpath -m "$2")
[[ $folder != *[[:space:]]* ]] || { echo "slurm.conf cannot hold a path with spaces: $folder" >&2; exit 2; }
export SLURM_CONF="$folder/slurm.conf"

if [ "$1" = stop ]; then
    scancel --user=root 2> /dev/null || true
    for name in slurmd slurmctld munged; do
        [ ! -f "$folder/$name.pid" ] || kill "$(cat "$folder/$name.pid")"
    done
    exit 0
fi

command -v slurmctld > /dev/null || { echo "Slurm is missing: apt-get install slurm-wlm munge" >&2; exit 1; }
mkdir -p "$folder/state" "$folder/spool"
node=$(hostname -s)
cat > "$SLURM_CONF" << CONF
ClusterName=parmaze
SlurmctldHost=$node(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$folder/munge.socket,cred_expire=10
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=pmi2
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=sched_interval=5
ReturnToService=2
SlurmdParameters=config_overrides
NodeName=$node NodeAddr=127.0.0.1 CPUs=${PARMAZE_CPUS:-$(env -u OMP_NUM_THREADS nproc)} State=UNKNOWN
PartitionName=all Nodes=$node Default=YES MaxTime=INFINITE State=UP
CONF
[ -f "$folder/munge.key" ] || mungekey --create --keyfile="$folder/munge.key"
munged --force --key-file="$folder/munge.key" --socket="$folder/munge.socket" --pid-file="$folder/munged.pid" \
    --log-file="$folder/munged.log" --seed-file="$folder/munged.seed"
slurmctld
slurmd
for _ in $(seq 30); do
    if [ "$(sinfo --noheader --format=%t 2> /dev/null)" = idle ]; then
        echo "export SLURM_CONF=$SLURM_CONF"
        exit 0
    fi
    sleep 1
done
echo "Slurm did not come up; see the logs in $folder" >&2
exit 1
