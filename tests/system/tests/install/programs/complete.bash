#!/usr/bin/env bash
# Prints bash's completions for a command line.
# $0 is the directory of completion scripts, and the arguments are the words typed so far.

# shellcheck source=/dev/null
source "$0/$1"
COMP_WORDS=("$@")
COMP_CWORD=$(($# - 1))
# Call the completion function as bash does: with the command, the current word and the previous
# one.
"_$1" "$1" "${@: -1}" "${@: -2:1}"
echo "${COMPREPLY[@]}"
