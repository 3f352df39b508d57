#!/bin/sh
# Runs vsftpd with Debian's configuration. The user tester has the current directory as home.
set -e

mkdir -p /run/vsftpd/empty
mount -t tmpfs tmpfs /var/log

# vsftpd admits only local users, so give this mount namespace its own /etc/passwd.
cat >users <<END
root:*:0:0::/root:/bin/sh
nobody:*:65534:65534::/nonexistent:/bin/false
tester:$(openssl passwd -6 secret):2001:2001::$PWD:/bin/sh
END
mount --bind users /etc/passwd
exec vsftpd /etc/vsftpd.conf
