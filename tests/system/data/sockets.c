/* Prints the results of the common socket calls, for TCP and UDP. */
#include "common.h"

static void names_and_options(int listener) {
    struct sockaddr_storage peer;
    socklen_t len = sizeof peer;
    int near = socket(family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    set(near, IPPROTO_TCP, TCP_KEEPIDLE, 77);
    SHOW(connect(near, at(5000), host_len));
    SHOW(connect(near, at(5000), host_len));
    int far = accept4(listener, (struct sockaddr *)&peer, &len, SOCK_NONBLOCK);
    SHOW(is_name(getsockname, near, &peer));
    SHOW(is_name(getpeername, far, &peer));
    SHOW(is_name(getpeername, near, at(5000)));
    SHOW(is_name(getsockname, far, at(5000)));
    SHOW(is_name(getpeername, listener, &peer));
    len = 3;
    SHOW((getsockname(far, (struct sockaddr *)&peer, &len), len));
    /* One digit for each descriptor's close-on-exec flag. */
    SHOW(fcntl(near, F_GETFD) * 10 + fcntl(far, F_GETFD));
    SHOW(read(far, buffer, 1));
    SHOW(get(near, IPPROTO_TCP, TCP_KEEPIDLE));
    SHOW(set(far, IPPROTO_TCP, TCP_NODELAY, 5));
    SHOW(get(far, IPPROTO_TCP, TCP_NODELAY));
    SHOW(set(far, IPPROTO_TCP, TCP_KEEPCNT, -1));
    /* The first byte of tcp_info is the state. */
    SHOW(get(far, IPPROTO_TCP, TCP_INFO) & 0xff);
    SHOW(get(far, SOL_SOCKET, SO_DOMAIN));
    SHOW(get(far, SOL_SOCKET, SO_PROTOCOL));
    SHOW(get(listener, SOL_SOCKET, SO_TYPE));
    SHOW(get(listener, SOL_SOCKET, SO_ACCEPTCONN));
    SHOW(get(listener, SOL_SOCKET, SO_REUSEADDR));
    SHOW(sendto(near, "x", 1, 0, at(1), host_len));
    SHOW(listen(near, 1));
    SHOW(accept(near, NULL, NULL));
    close(near);
    close(far);
}

static void connecting_without_blocking(int listener) {
    /* Port 5000 has the listener, and port 5001 refuses. */
    for (int port = 5000; port <= 5001; port++) {
        int epoll = epoll_create1(0), fd = socket(family, SOCK_STREAM | SOCK_NONBLOCK, 0);
        struct epoll_event event = {EPOLLOUT | EPOLLET, {.u32 = 7}};
        epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event);
        SHOW(connect(fd, at(port), host_len));
        SHOW(epoll_wait(epoll, &event, 1, 60000) == 1 ? event.data.u32 : 0);
        SHOW(event.events & EPOLLERR);
        SHOW(get(fd, SOL_SOCKET, SO_ERROR));
        SHOW(get(fd, SOL_SOCKET, SO_ERROR));
        SHOW(is_name(getpeername, fd, at(port)));
        close(fd);
        close(epoll);
    }
    close(accept(listener, NULL, NULL));
    int fd = socket(family, SOCK_STREAM, 0);
    SHOW(connect(fd, at(5001), host_len));
    SHOW(connect(fd, at(5000), host_len));
    close(fd);
    close(accept(listener, NULL, NULL));
}

static void endings(int listener) {
    int near = client(SOCK_STREAM, 5000), far = accept(listener, NULL, NULL);
    SHOW(write(near, "request", 7));
    SHOW(shutdown(near, SHUT_WR));
    SHOW(recv(far, buffer, 3, MSG_PEEK));
    SHOW(recv(far, buffer, 100, MSG_WAITALL));
    SHOW(read(far, buffer, 100));
    SHOW(write(far, "answer", 6));
    close(far);
    SHOW(recv(near, buffer, 100, MSG_WAITALL));
    SHOW(read(near, buffer, 100));
    close(near);

    near = client(SOCK_STREAM, 5000), far = accept(listener, NULL, NULL);
    SHOW(write(far, "half", 4));
    wait_for(near, POLLIN);
    struct linger reset = {1, 0};
    setsockopt(far, SOL_SOCKET, SO_LINGER, &reset, sizeof reset);
    close(far);
    SHOW(recv(near, buffer, 100, MSG_WAITALL));
    SHOW(read(near, buffer, 100));
    SHOW(write(near, "late", 4));
    close(near);
}

static void datagrams(void) {
    int far = server(SOCK_DGRAM, 5000), near = socket(family, SOCK_DGRAM, 0), waiting;
    struct sockaddr_storage peer;
    socklen_t len = sizeof peer;
    SHOW(bind_wildcard(near, 5000));
    SHOW(send(far, "x", 1, 0));
    SHOW(recv(far, buffer, 1, MSG_DONTWAIT));
    SHOW(sendto(near, buffer, 65497, 0, at(5000), host_len));
    SHOW(sendto(near, buffer, 65536, 0, at(5000), host_len));
    SHOW(sendto(near, "", 0, 0, at(5000), host_len));
    SHOW(sendto(near, "three", 5, 0, at(5000), host_len));
    SHOW(recvfrom(far, buffer, 1, MSG_PEEK | MSG_TRUNC, (struct sockaddr *)&peer, &len));
    SHOW((ioctl(far, FIONREAD, &waiting), waiting));
    SHOW(connect(far, (struct sockaddr *)&peer, len));
    SHOW(is_name(getpeername, far, &peer));
    SHOW(is_name(getsockname, far, at(5000)));
    SHOW(read(far, buffer, 10));
    SHOW(read(far, buffer, 10));
    wait_for(far, POLLIN);
    SHOW(read(far, buffer, 0));
    struct msghdr no_parts = {.msg_iovlen = 1};
    SHOW(recvmsg(far, &no_parts, 0));
    SHOW(sendmsg(far, &no_parts, 0));
    int copy = fcntl(far, F_DUPFD, 50);
    SHOW(read(copy, buffer, 10) == 5 && !memcmp(buffer, "three", 5));
    SHOW(write(copy, "", 0));
    SHOW(dprintf(copy, "by stdio"));
    SHOW(read(near, buffer, 100));
    SHOW(read(near, buffer, 100));

    struct timeval timeout = {0, 20000};
    setsockopt(near, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof timeout);
    SHOW(recv(near, buffer, 1, 0));

    SHOW(write(far, "inherited\n", 10));
    wait_for(near, POLLIN);
    fflush(stdout);
    if (fork() == 0) {
        dup2(near, 0);
        execlp("dd", "dd", "count=1", "status=none", NULL);
    }
    wait(NULL);
    close(near);
    close(far);
    close(copy);
}

static void batches_and_pktinfo(void) {
    int far = server(SOCK_DGRAM, 5000), near = client(SOCK_DGRAM, 5000);
    int is_ipv4 = family == AF_INET;
    SHOW(is_ipv4 ? set(far, IPPROTO_IP, IP_PKTINFO, 1) : set(far, IPPROTO_IPV6, IPV6_RECVPKTINFO, 1));
    struct iovec parts[] = {{buffer, 10}, {buffer, 20}};
    struct mmsghdr batch[] = {{.msg_hdr = {.msg_iov = parts, .msg_iovlen = 2}},
                              {.msg_hdr = {.msg_iov = parts, .msg_iovlen = 1}}};
    SHOW(sendmmsg(near, batch, 2, 0));

    struct sockaddr_storage peer;
    struct cmsghdr control[8];
    struct msghdr *first = &batch[0].msg_hdr;
    *first = (struct msghdr){&peer, sizeof peer, parts, 1, control, sizeof control, 0};
    SHOW(recvmmsg(far, batch, 2, 0, NULL));
    SHOW(batch[0].msg_len * 100 + batch[1].msg_len);
    SHOW(first->msg_flags);
    SHOW(first->msg_controllen);
    /* The destination must be `host`. A sockaddr_in has its address where sin6_flowinfo is. */
    SHOW(is_ipv4 ? !memcmp(&((struct in_pktinfo *)CMSG_DATA(control))->ipi_addr, &host.sin6_flowinfo, 4)
                 : !memcmp(CMSG_DATA(control), &host.sin6_addr, 16));
    SHOW(sendmsg(far, first, 0));
    SHOW(recv(near, buffer, 100, 0));
    close(near);
    close(far);
}

static void *accept_for_ever(void *fd) {
    return (void *)(long)accept((long)fd, NULL, NULL);
}

static void *read_for_ever(void *fd) {
    return (void *)read((long)fd, buffer, 1);
}

static void waiting_threads(int listener) {
    int udp = server(SOCK_DGRAM, 5000), near = client(SOCK_STREAM, 5000), far = accept(listener, NULL, NULL);
    SHOW(is_cancelled(accept_for_ever, listener));
    SHOW(is_cancelled(read_for_ever, udp));
    SHOW(is_cancelled(read_for_ever, near));
    close(udp);
    close(near);
    close(far);
    SHOW(shutdown(listener, SHUT_RD));
    SHOW(accept(listener, NULL, NULL));
}

int main(int count, char **arguments) {
    start(arguments);
    /* A port must be free again as soon as its socket is closed. */
    for (int round = 0; round < 50; round++) {
        close(server(SOCK_STREAM, 5000));
        close(server(SOCK_DGRAM, 5000));
    }
    int listener = server(SOCK_STREAM, 5000);
    names_and_options(listener);
    connecting_without_blocking(listener);
    endings(listener);
    datagrams();
    batches_and_pktinfo();
    waiting_threads(listener);
    puts("finished");
    return 0;
}
