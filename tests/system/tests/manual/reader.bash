#!/usr/bin/env bash
# The start of every example's script. The test appends the example's commands.

# Descriptor 3 keeps the real stderr, because some steps redirect stderr into their output.
exec 3>&2
set -o pipefail
trap '[[ $- != *e* ]] || echo "failed: $BASH_COMMAND" >&3' ERR

# Waits until every other thread in the PID namespace has been asleep for five checks in a row.
wait_until_idle() {
    local calm=0 file status
    while ((++calm < 5)); do
        command sleep 0.02
        for file in /proc/[0-9]*/task/*/stat; do
            [[ $file != /proc/$BASHPID/* ]] || continue
            read -r status 2>/dev/null <"$file" || continue
            # The state follows the name. R is running, and D is waiting for a disk.
            [[ ${status##*) } != [RD]* ]] || calm=0
        done
    done
}

# An example sleeps to let a program start. On a busy machine that takes longer, so also wait for idle.
sleep() {
    wait_until_idle
    command sleep "$1"
    wait_until_idle
}

# Replaces the manual's cargo commands, which would take minutes. The programs under test are
# already mounted at target/release.
cargo() {
    case $* in
        "build --release --workspace") ;;
        "run --profile quick -- "*) target/release/ipx "${@:5}" ;;
        *) return 1 ;;
    esac
}
