#!/bin/sh
# Runs a command with its stderr declared to be the journal's stream, as systemd does.
JOURNAL_STREAM=$(stat -L -c %d:%i /proc/$$/fd/2) exec "$@"
