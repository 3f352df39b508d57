#!/bin/sh
# Prints the library's version, then builds and runs the C example of the package unpacked at $1.
set -e

export PKG_CONFIG_LIBDIR="$LD_LIBRARY_PATH/pkgconfig"
pkg-config --modversion ipxsock
# shellcheck disable=SC2046 # pkg-config prints several flags.
gcc -Wall -Werror "$1/share/doc/ipxtap/examples/fetch.c" $(pkg-config --cflags --libs ipxsock) -o /run/fetch

# The program must load the library by its SONAME, without the symbolic link that the linker used.
rm "$LD_LIBRARY_PATH/libipxsock.so"
/run/fetch 2a.020000000002 8000
