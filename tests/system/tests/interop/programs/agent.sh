#!/bin/sh
# Runs in the guest, and takes the test's commands from the second serial port. Each line is a shell
# command. Its output is followed by a line with its exit status.
export PATH=/usr/local/bin:/usr/sbin:/usr/bin LC_ALL=C
exec </dev/ttyS1 >/dev/ttyS1 2>&1
stty raw -echo

printf '\nagent: exit 0\n'
while read -r command; do
    sh -ec "$command" </dev/null
    printf '\nagent: exit %s\n' $?
done
