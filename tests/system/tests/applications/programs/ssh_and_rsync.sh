#!/bin/sh
# Prints this client's address as $SERVER sees it, with and without -6. Then copies the file
# `big` to the server as `up`, and back as `down`.
set -e

ssh="ssh -F none -i user -o StrictHostKeyChecking=no -o UserKnownHostsFile=known"
$ssh "$SERVER" "echo \${SSH_CLIENT%% *}"
$ssh -6 "$SERVER" "echo \${SSH_CLIENT%% *}"
rsync -e "$ssh" big "$SERVER:$PWD/up"
rsync -e "$ssh" "$SERVER:$PWD/up" down
