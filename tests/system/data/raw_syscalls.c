/* Makes every socket call through syscall(), as libuv makes some, and checks each result. */
#include "common.h"

#include <assert.h>
#include <sys/syscall.h>

#define RAW(name, ...) MUST(syscall(SYS_##name, __VA_ARGS__))

static struct sockaddr_in6 name_of(long call, int fd) {
    struct sockaddr_in6 name = {0};
    socklen_t len = sizeof name;
    MUST(syscall(call, fd, &name, &len));
    assert(len == host_len);
    return name;
}

static int is_host(const struct sockaddr_in6 *address, int port) {
    return !memcmp(address, at(port), host_len);
}

static int bound(int type, int port) {
    int fd = RAW(socket, family, type, 0), on = 1;
    struct sockaddr_in6 any = {.sin6_family = family, .sin6_port = htons(port)};
    if (family == AF_INET6)
        RAW(setsockopt, fd, IPPROTO_IPV6, IPV6_V6ONLY, &on, sizeof on);
    RAW(bind, fd, &any, host_len);
    return fd;
}

static int option(int fd, int level, int name) {
    int value = -1;
    socklen_t len = sizeof value;
    RAW(getsockopt, fd, level, name, &value, &len);
    return value;
}

static int readable(int fd) {
    assert(wait_for(fd, POLLIN) & POLLIN);
    memset(buffer, 0, 99);
    return fd;
}

static void assert_data(int len, const char *text) {
    assert(len == strlen(text) && !strcmp(buffer, text));
}

/* Sends from a connected socket in every way, and receives in every way. */
static void exchange(int from, int to) {
    struct iovec out = {"vector", 6}, in = {buffer, 99};
    struct mmsghdr sent = {{.msg_iov = &out, .msg_iovlen = 1}};
    struct mmsghdr received = {{.msg_iov = &in, .msg_iovlen = 1}};

    assert(RAW(sendto, from, "sendto", 6, 0, NULL, 0) == 6);
    assert_data(RAW(recvfrom, readable(to), buffer, 99, 0, NULL, NULL), "sendto");
    assert(RAW(sendmsg, from, &sent.msg_hdr, 0) == 6);
    assert_data(RAW(recvmsg, readable(to), &received.msg_hdr, 0), "vector");
    assert(RAW(sendmmsg, from, &sent, 1, 0) == 1 && sent.msg_len == 6);
    assert(RAW(recvmmsg, readable(to), &received, 1, 0, NULL) == 1);
    assert_data(received.msg_len, "vector");
    assert(RAW(write, from, "write", 5) == 5);
    assert_data(RAW(read, readable(to), buffer, 99), "write");
    assert(RAW(writev, from, &out, 1) == 6);
    assert_data(RAW(readv, readable(to), &in, 1), "vector");
}

static void tcp(int port, long accept_call) {
    int listener = bound(SOCK_STREAM, port), near = RAW(socket, family, SOCK_STREAM, 0), on = 1;
    RAW(listen, listener, 5);
    RAW(connect, near, at(port), host_len);
    struct sockaddr_in6 peer = {0};
    socklen_t len = sizeof peer;
    int far = MUST(syscall(accept_call, readable(listener), &peer, &len, 0));

    struct sockaddr_in6 local = name_of(SYS_getsockname, near), remote = name_of(SYS_getpeername, near);
    assert(len == host_len && !memcmp(&peer, &local, len));
    assert(is_host(&local, ntohs(local.sin6_port)) && is_host(&remote, port));
    RAW(setsockopt, far, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    assert(option(far, IPPROTO_TCP, TCP_NODELAY) == 1);
    assert(option(far, SOL_SOCKET, SO_DOMAIN) == family);

    exchange(near, far);
    RAW(shutdown, near, SHUT_WR);
    assert(RAW(read, readable(far), buffer, 99) == 0);
    exchange(far, near);
    RAW(close, listener), RAW(close, near), RAW(close, far);
}

static void udp(int port) {
    int far = bound(SOCK_DGRAM, port), near = bound(SOCK_DGRAM, port + 1);
    struct sockaddr_in6 senders[2] = {0};
    struct iovec out[2] = {{"one", 3}, {"three", 5}}, in[2] = {{buffer, 9}, {buffer + 9, 9}};
    struct mmsghdr sent[2], received[2];
    for (int i = 0; i < 2; i++) {
        sent[i] = (struct mmsghdr){{at(port), host_len, &out[i], 1}};
        received[i] = (struct mmsghdr){{&senders[i], sizeof *senders, &in[i], 1}};
    }
    assert(RAW(sendmmsg, near, sent, 2, 0) == 2);
    assert(RAW(recvmmsg, readable(far), received, 2, 0, NULL) == 2);
    assert_data(received[0].msg_len, "one");
    assert(received[1].msg_len == 5 && !strcmp(buffer + 9, "three"));
    assert(is_host(&senders[0], port + 1) && is_host(&senders[1], port + 1));

    struct sockaddr_in6 answerer = {0};
    socklen_t len = sizeof answerer;
    assert(RAW(sendto, far, "answer", 6, 0, senders, host_len) == 6);
    assert_data(RAW(recvfrom, readable(near), buffer, 99, 0, &answerer, &len), "answer");
    assert(len == host_len && is_host(&answerer, port));

    RAW(connect, near, at(port), host_len);
    exchange(near, far);
    exchange(RAW(dup, near), RAW(dup3, far, 50, 0));
    exchange(RAW(fcntl, near, F_DUPFD, 60), far);

    /* After a raw close, the library must not treat the reused descriptor as a socket. */
    RAW(close, near);
    assert(MUST(open("/dev/zero", O_RDONLY)) == near);
    assert(read(near, buffer, 99) == 99);
}

int main(int count, char **arguments) {
    start(arguments);
    udp(5000);
    tcp(5002, SYS_accept);
    tcp(5003, SYS_accept4);
    puts("finished");
}
