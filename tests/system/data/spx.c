/* With no argument, echoes SPX messages with their datastream types. With a host, tests that host's echo server. */
#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "ipxsock.h"

/* The server's IPX socket, the longest message, and the datastream type that ends a session. */
enum { ECHO = 0x8060, LONGEST = 65536, GOODBYE = 9 };

static char buffer[LONGEST + 1], pattern[LONGEST + 1];

static void report(const char *what, long result) { printf("%s: %s\n", what, result < 0 ? strerror(errno) : "done"); }

static int set_type(int fd, int type) { return setsockopt(fd, SOL_IPX, SPX_DATASTREAM, &type, sizeof type); }

static long receive(int fd, int *type, int *flags) {
    char control[CMSG_SPACE(sizeof(int))];
    struct iovec part = {buffer, sizeof buffer};
    struct msghdr message = {.msg_iov = &part, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof control};
    long len = recvmsg(fd, &message, 0);
    *flags = message.msg_flags;
    *type = len >= 0 && CMSG_FIRSTHDR(&message) ? *(int *)CMSG_DATA(CMSG_FIRSTHDR(&message)) : -1;
    return len;
}

static void serve(void) {
    struct sockaddr_ipx address = {.sipx_family = AF_IPX, .sipx_port = htons(ECHO)};
    int listener = socket(AF_IPX, SOCK_SEQPACKET, 0);
    if (bind(listener, (void *)&address, sizeof address) || listen(listener, 5)) exit(1);
    report("taken", bind(socket(AF_IPX, SOCK_SEQPACKET, 0), (void *)&address, sizeof address));
    report("taken for raw IPX", bind(socket(AF_IPX, SOCK_DGRAM, 0), (void *)&address, sizeof address));
    for (;;) {
        socklen_t size = sizeof address;
        char name[IPX_ADDRSTRLEN];
        int type, flags, fd = accept(listener, (void *)&address, &size);
        long len;
        if (fd < 0) exit(1);
        printf("accepted %s\n", ipx_ntop(&address, name, sizeof name));
        while ((len = receive(fd, &type, &flags)) >= 0 && type >= 0) {
            set_type(fd, type);
            send(fd, buffer, len, flags & MSG_EOR ? 0 : MSG_MORE);
            if (type != GOODBYE) continue;
            if (len == LONGEST) recv(fd, buffer, 1, MSG_PEEK);
            break;
        }
        report("served", len);
        close(fd);
    }
}

static int connect_to(const char *host, int flags) {
    struct sockaddr_ipx address = {.sipx_port = htons(ECHO)};
    int fd = socket(AF_IPX, SOCK_SEQPACKET | flags, 0);
    ipx_pton(host, &address);
    report("connect", connect(fd, (void *)&address, sizeof address));
    return fd;
}

static void echo(int fd, int type, long len, int flags) {
    set_type(fd, type);
    send(fd, pattern, len, flags);
    len = receive(fd, &type, &flags);
    printf("%ld %s bytes of type %d%s\n", len, memcmp(buffer, pattern, len) ? "wrong" : "right", type, flags & MSG_EOR ? ", ended" : "");
}

/* Reads a message of five packets with buffers that hold one or two, through two descriptors.
 * A packet carries 534 bytes. */
static void read_in_parts(int fd) {
    int sizes[] = {534, 1100, 540, 534}, other = dup(fd), done = 0, left;
    send(fd, pattern, 4 * 534 + 9, 0);
    for (int n = 0; n < 4; n++) {
        struct iovec part = {buffer + done, sizes[n]};
        struct msghdr message = {.msg_iov = &part, .msg_iovlen = 1};
        long peeked = recvmsg(fd, &message, MSG_PEEK);
        ioctl(fd, FIONREAD, &left);
        long len = recvmsg(n % 2 ? fd : other, &message, 0);
        printf("peeked at %ld and read %ld of %d, flags %#x\n", peeked, len, left, message.msg_flags);
        if ((done += len) == 4 * 534 + 9) break;
    }
    printf("the parts are %s\n", memcmp(buffer, pattern, done) ? "wrong" : "right");
    close(other);
}

static void try_echo(const char *host) {
    int value, fd = connect_to(host, 0);
    socklen_t size = sizeof value;
    getsockopt(fd, SOL_SOCKET, SO_TYPE, &value, &size);
    printf("is SOCK_SEQPACKET: %d\n", value == SOCK_SEQPACKET);
    echo(fd, 1, 5, 0);
    echo(fd, 2, 0, 0);
    echo(fd, 3, 535, 0);
    echo(fd, 4, 100, MSG_MORE);
    echo(fd, 5, 534, MSG_MORE);
    read_in_parts(fd);
    echo(fd, 253, LONGEST, 0);
    report("too long", send(fd, pattern, LONGEST + 1, 0));
    report("the disconnect's type", set_type(fd, 254));
    write(dup(fd), "plain", 5);
    printf("read %ld of a message cut short\n", read(fd, buffer, 3));
    echo(fd, GOODBYE, 1, 0);
    printf("then %ld\n", read(fd, buffer, 1));
    report("write", write(fd, "late", 4));

    /* The server closes with the second message unread. */
    fd = connect_to(host, 0);
    set_type(fd, GOODBYE);
    send(fd, pattern, LONGEST, 0);
    send(fd, pattern, LONGEST, 0);
    read(fd, buffer, 1);
    report("after a close with a message unread", read(fd, buffer, 1));

    struct pollfd polled = {connect_to(host, SOCK_NONBLOCK), POLLOUT};
    poll(&polled, 1, -1);
    getsockopt(polled.fd, SOL_SOCKET, SO_ERROR, &value, &size);
    printf("writable with error %d\n", value);
    fcntl(polled.fd, F_SETFL, 0);
    shutdown(polled.fd, SHUT_WR);
    report("read after disconnecting", read(polled.fd, buffer, 1));
}

int main(int count, char **arguments) {
    setvbuf(stdout, NULL, _IOLBF, 0);
    signal(SIGPIPE, SIG_IGN);
    for (size_t n = 0; n < sizeof pattern; n++) pattern[n] = n % 251;
    if (count == 1) serve();
    if (count == 2) try_echo(arguments[1]);
    if (count == 3) {
        /* The second argument is the number of long messages to echo. With 0, only wait in read. */
        int fd = connect_to(arguments[1], 0), many = atoi(arguments[2]);
        if (many == 0) report("read", read(fd, buffer, 1));
        for (int n = 0; n < many; n++) send(fd, pattern, LONGEST, 0), recv(fd, buffer, sizeof buffer, 0);
    }
}
