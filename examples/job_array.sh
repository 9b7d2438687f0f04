#!/usr/bin/env bash
# One SLURM job for each participant, then one for the group.
#
#   bash job_array.sh BIDS_DIR OUT_DIR STUDY_FILE [sbatch options...]
#
# Each job runs its participant's whole graph with MultiProc, within the job's own processors and
# memory. Submit it again after a failure: finished participants and steps are not repeated.
set -euo pipefail

bids_dir=$1 out_dir=$2 study=$3
shift 3
participants=("$bids_dir"/sub-*/)
mkdir -p "$out_dir/logs"
resources=(--parsable --cpus-per-task=4 --mem=8G --time=4:00:00 "$@")

array=$(sbatch "${resources[@]}" --job-name=laminarflow --array="0-$((${#participants[@]} - 1))" \
    --output="$out_dir/logs/participant-%A_%a.log" /dev/stdin "$bids_dir" "$out_dir" "$study" <<'JOB'
#!/usr/bin/env bash
participants=("$1"/sub-*/)
label=$(basename "${participants[$SLURM_ARRAY_TASK_ID]}")
exec laminarflow "$1" "$2" participant --study "$3" --participant-label "$label"
JOB
)

# afterany: the group report names any participant who failed, and leaves them out.
sbatch "${resources[@]}" --job-name=laminarflow-group --dependency="afterany:${array%%;*}" \
    --output="$out_dir/logs/group-%j.log" /dev/stdin "$bids_dir" "$out_dir" "$study" <<'JOB'
#!/usr/bin/env bash
exec laminarflow "$1" "$2" group --study "$3"
JOB
