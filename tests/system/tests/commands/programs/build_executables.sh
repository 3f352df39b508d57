#!/bin/sh
# Builds, in /run, one executable of each kind that `ipx run` tells apart. $1 is the path of empty.c.
set -e
cd /run

gcc "$1" -o plain
gcc -static "$1" -o static
gcc -DLIKE_GO "$1" -o go

printf '#! /run/static -x\n' >script
chmod +x script

# The longest chain of scripts that Linux runs.
cp script script1
for n in 2 3 4 5; do
    printf '#!/run/script%s\n' $((n - 1)) >script$n
    chmod +x script$n
done

cp plain setuid
chown 65534 setuid
chmod u+s setuid

# Set e_machine, at offset 18 of the ELF header, to PowerPC.
cp plain foreign
printf '\024' | dd of=foreign bs=1 seek=18 conv=notrunc status=none
