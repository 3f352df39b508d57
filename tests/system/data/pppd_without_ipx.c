/* Preloaded into pppd, on a kernel without IPX.
 *
 * pppd negotiates IPXCP only if /proc shows that the kernel has IPX, and closes it again unless it
 * can give its interface an IPX address. This library lets those calls succeed. It changes nothing
 * in the negotiation, and the kernel passes IPX frames to packet sockets even without IPX. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <string.h>
#include <net/if.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <stdarg.h>
#include <unistd.h>

int lstat(const char *path, struct stat *status)
{
    if (strcmp(path, "/proc/net/ipx/interface") == 0)
        path = "/proc/net/dev";
    return fstatat(AT_FDCWD, path, status, AT_SYMLINK_NOFOLLOW);
}

int socket(int family, int type, int protocol)
{
    return syscall(SYS_socket, family == AF_IPX ? AF_INET : family, type, protocol);
}

int ioctl(int fd, unsigned long request, ...)
{
    va_list arguments;
    va_start(arguments, request);
    struct ifreq *argument = va_arg(arguments, void *);
    va_end(arguments);
    if (request == SIOCSIFADDR && argument->ifr_addr.sa_family == AF_IPX)
        return 0;
    return syscall(SYS_ioctl, fd, request, argument);
}
