/* Aborts if a call that POSIX makes async-signal-safe allocates or frees memory. A handler that
 * made such a call could find the allocator's lock held. */
#include "common.h"

#include <assert.h>
#include <sys/select.h>

void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);
void *__libc_memalign(size_t, size_t);
void __libc_free(void *);

/* The call in progress. It is volatile because the compiler assumes that library calls cannot read it. */
static const char *volatile current;

#define ANY(call) ({ current = #call; long result = (call); current = NULL; result; })
#define SAFE(call) must(#call, ANY(call))

static void check(const char *function) {
    const char *call = current;
    if (call) {
        current = NULL;
        fprintf(stderr, "%s was called in %s\n", function, call);
        abort();
    }
}

void *malloc(size_t size) { return check(__func__), __libc_malloc(size); }
void *calloc(size_t count, size_t size) { return check(__func__), __libc_calloc(count, size); }
void *realloc(void *old, size_t size) { return check(__func__), __libc_realloc(old, size); }
void *memalign(size_t align, size_t size) { return check(__func__), __libc_memalign(align, size); }
void *aligned_alloc(size_t align, size_t size) { return memalign(align, size); }
int posix_memalign(void **made, size_t align, size_t size) { return (*made = memalign(align, size)) ? 0 : ENOMEM; }
void free(void *old) { check(__func__), __libc_free(old); }

static int readable(int fd) {
    assert(SAFE(wait_for(fd, POLLIN)) & POLLIN);
    fd_set set;
    FD_ZERO(&set);
    FD_SET(fd, &set);
    assert(SAFE(select(fd + 1, &set, NULL, NULL, &(struct timeval){60, 0})) == 1);
    return fd;
}

static void exchange(int from, int to) {
    struct sockaddr_storage sender;
    socklen_t len = sizeof sender;
    char ancillary[256];
    struct iovec out = {"x", 1}, in = {buffer, 9};
    struct msghdr sent = {.msg_iov = &out, .msg_iovlen = 1};
    struct msghdr received = {&sender, len, &in, 1, ancillary, sizeof ancillary};

    SAFE(write(from, "x", 1)), readable(to);
    assert(SAFE(read(to, buffer, 9)) == 1);
    SAFE(send(from, "x", 1, 0)), readable(to);
    assert(SAFE(recv(to, buffer, 9, MSG_PEEK)) == 1);
    assert(SAFE(recvfrom(to, buffer, 9, 0, (struct sockaddr *)&sender, &len)) == 1);
    SAFE(sendmsg(from, &sent, 0));
    assert(SAFE(recvmsg(to, &received, 0)) == 1);
    assert(ANY(recv(to, buffer, 9, MSG_DONTWAIT)) < 0 && errno == EAGAIN);
}

static void use(int near, int far, int port) {
    assert(SAFE(is_name(getpeername, near, at(port))) == 1);
    SAFE(is_name(getsockname, far, at(port)));
    SAFE(set(near, SOL_SOCKET, SO_KEEPALIVE, 1));
    SAFE(set(far, SOL_SOCKET, SO_RCVBUF, 50000));
    assert(SAFE(get(near, SOL_SOCKET, SO_KEEPALIVE)) == 1);
    assert(SAFE(get(near, SOL_SOCKET, SO_ERROR)) == 0);
    int flags = SAFE(fcntl(near, F_GETFL));
    SAFE(fcntl(near, F_SETFL, flags | O_NONBLOCK));
    exchange(near, far);

    /* Use high descriptor numbers, which would force a growable table to allocate. */
    int copies[] = {SAFE(dup(near)), SAFE(dup2(near, 700)), SAFE(dup3(near, 701, 0)), SAFE(fcntl(near, F_DUPFD, 800))};
    for (int i = 0; i < 4; i++) {
        exchange(copies[i], far);
        SAFE(close(copies[i]));
    }
    SAFE(shutdown(near, SHUT_WR));
    SAFE(close(near));
    SAFE(close(far));
}

static int bound(int type, int port, int is_wildcard) {
    int fd = SAFE(socket(family, type, 0));
    SAFE(set(fd, SOL_SOCKET, SO_REUSEADDR, 1));
    is_wildcard ? SAFE(bind_wildcard(fd, port)) : SAFE(bind(fd, at(port), host_len));
    return fd;
}

static void tcp(int port, int is_wildcard) {
    int listener = bound(SOCK_STREAM, port, is_wildcard);
    SAFE(listen(listener, 5));
    for (int is_blocking = 0; is_blocking < 2; is_blocking++) {
        int near = SAFE(socket(family, SOCK_STREAM | (is_blocking ? 0 : SOCK_NONBLOCK), 0));
        SAFE(set(near, IPPROTO_TCP, TCP_NODELAY, 1));
        assert(ANY(connect(near, at(port), host_len)) == 0 || errno == EINPROGRESS);
        assert(SAFE(wait_for(near, POLLOUT)) == POLLOUT);
        struct sockaddr_storage peer;
        socklen_t len = sizeof peer;
        use(near, SAFE(accept(listener, (struct sockaddr *)&peer, &len)), port);
    }
    SAFE(close(listener));
}

static void udp(int port, int is_wildcard) {
    int far = bound(SOCK_DGRAM, port, is_wildcard), near = SAFE(socket(family, SOCK_DGRAM, 0));
    family == AF_INET ? SAFE(set(far, IPPROTO_IP, IP_PKTINFO, 1)) : SAFE(set(far, IPPROTO_IPV6, IPV6_RECVPKTINFO, 1));
    SAFE(sendto(near, "x", 1, 0, at(port), host_len)), readable(far);
    assert(SAFE(recv(far, buffer, 9, 0)) == 1);
    SAFE(connect(near, at(port), host_len));
    use(near, far, port);
}

/* Error paths are checked too, since building an error message is likely to allocate. */
static void failures(int port) {
    int fd = SAFE(socket(family, SOCK_STREAM, 0));
    assert(ANY(connect(fd, at(port), host_len)) < 0 && errno == ECONNREFUSED);
    SAFE(close(fd));
    bound(SOCK_DGRAM, port, 0);
    fd = SAFE(socket(family, SOCK_DGRAM, 0));
    assert(ANY(bind(fd, at(port), host_len)) < 0 && errno == EADDRINUSE);
}

int main(int count, char **arguments) {
    start(arguments);
    for (int is_wildcard = 0; is_wildcard < 2; is_wildcard++) {
        tcp(5000 + is_wildcard, is_wildcard);
        udp(5000 + is_wildcard, is_wildcard);
    }
    failures(5002);
    puts("finished");
}
