#!/bin/sh
# Commits the file `big` to a new repository, and serves that repository.
set -e

git init -q repo
cp big repo
git -C repo add big
git -C repo -c user.name=test -c user.email=test@example.org commit -qm big
exec git daemon --export-all --base-path="$PWD"
