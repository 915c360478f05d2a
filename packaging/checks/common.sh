# shellcheck shell=bash
# What the checks share: a scratch folder, processes that end with the check, and waiting.

# shellcheck source=packaging/processors.sh
. "$(dirname "$(realpath "${BASH_SOURCE[0]}")")/../processors.sh"
unset "${!STREW_@}"
scratch="$(mktemp -d)"

# Ends what the check started. After a failure it shows the logs in the scratch folder.
clean_up() {
  local code=$? job
  for job in $(jobs -p); do kill "-${ending_signal:-KILL}" "$job" 2>/dev/null || true; done
  wait 2>/dev/null
  [ "$code" -eq 0 ] || tail -v -n 30 "$scratch"/*.log >&2 2>/dev/null || true
  rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT
trap 'exit 130' INT TERM

passed() { echo "ok: $1"; }

# expect WHAT COMMAND...
expect() {
  "${@:2}" || fail "it is not so that $1"
  passed "$1"
}

# eventually WHAT COMMAND...
eventually() {
  local deadline=$((SECONDS + 180))
  until "${@:2}" >"$scratch/last-try.log" 2>&1; do
    [ "$SECONDS" -lt "$deadline" ] || fail "after three minutes, it is still not so that $1"
    sleep 1
  done
  passed "$1"
}

not() { ! "$@" >/dev/null 2>&1; }

# prints PATTERN COMMAND...
prints() {
  local output
  output="$("${@:2}")" && grep -qE -- "$1" <<<"$output"
}
