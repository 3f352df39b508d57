#!/bin/sh
# Does what systemd would do for the unit file $1: runs its command with its user, groups,
# capabilities, environment and directories. $2 may name another command than ExecStart.
set -e
unit=$1

value() { sed -n "s/^$1=//p" "$unit"; }
# Turns "CAP_A CAP_B" into "+a,+b", for setpriv.
capabilities() { value "$1" | tr '[:upper:] ' '[:lower:],' | sed s/cap_/+/g; }

user=$(value User)
install -d -o "$user" -g "$user" "/run/$(value RuntimeDirectory)"
install -d -o "$user" -g "$user" -m "$(value StateDirectoryMode)" "/var/lib/$(value StateDirectory)"
umask "$(value UMask)"
# shellcheck disable=SC2046 # Environment and ExecStart have several words.
exec setpriv --reuid "$user" --regid "$user" --groups "$(value SupplementaryGroups | tr ' ' ,)" \
    --inh-caps "$(capabilities AmbientCapabilities)" --ambient-caps "$(capabilities AmbientCapabilities)" \
    --bounding-set "-all,$(capabilities CapabilityBoundingSet)" --no-new-privs \
    env $(value Environment) NOTIFY_SOCKET=/run/notify $(value "${2:-ExecStart}")
