#!/bin/sh
# Runs a Windows program in the new prefix $WINEPREFIX, and then stops that prefix's processes.
set -eu
trap 'wineserver --kill || true; wineserver --wait' EXIT
# Mono and Gecko are not installed, and Wine would offer to download them.
WINEDEBUG=-all WINEDLLOVERRIDES='mscoree,mshtml=' timeout 110 wine "$@"
