#!/usr/bin/env bash
# How the reader of an example behaves. The example's commands follow.
exec 3>&2
set -o pipefail
trap '[[ $- != *e* ]] || echo "failed: $BASH_COMMAND" >&3' ERR

# Waits until every other thread of the machine has been asleep for a while.
wait_until_idle() {
    local calm=0 file status
    while ((++calm < 5)); do
        command sleep 0.02
        for file in /proc/[0-9]*/task/*/stat; do
            [[ $file != /proc/$BASHPID/* ]] || continue
            read -r status 2>/dev/null <"$file" || continue
            [[ ${status##*) } != [RD]* ]] || calm=0
        done
    done
}

# A reader pauses until what was started is ready, however busy the machine is.
sleep() {
    wait_until_idle
    command sleep "$1"
    wait_until_idle
}

# The build under test stands in for a release build, which takes minutes.
cargo() {
    case $* in
        "build --release --workspace") ;;
        "run --release -- "*) target/release/ipx "${@:4}" ;;
        *) return 1 ;;
    esac
}
