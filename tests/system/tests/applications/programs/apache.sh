#!/bin/sh
# Runs Apache with Debian's configuration plus ./rule.conf. It logs to ./log.
set -e

mkdir -p /run/apache2 /run/lock/apache2 log
mount --bind log /var/log/apache2
rule=$PWD/rule.conf
# shellcheck source=/dev/null
. /etc/apache2/envvars
exec apache2 -D FOREGROUND -c "Include $rule"
