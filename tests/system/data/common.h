/* Helpers for the C test programs. Each program runs on the kernel and on a node, and the
 * outputs must be equal. The arguments are the IP version (4 or 6) and a name of the local host. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/wait.h>
#include <unistd.h>

/* SHOW prints a call's text, and its result or error. MUST exits if the call fails. */
#define SHOW(call) show(#call, (long)(call))
#define MUST(call) must(#call, (long)(call))

static int family;
static struct sockaddr_in6 host; /* Large enough for either family, which both have the port at the same offset. */
static socklen_t host_len;
static char buffer[70000];

static inline void show(const char *call, long result) {
    if (result < 0)
        printf("%s: %s\n", call, strerror(errno));
    else
        printf("%s: %ld\n", call, result);
}

static inline int must(const char *call, long result) {
    if (result < 0) {
        perror(call);
        exit(1);
    }
    return result;
}

/* The address of `port` on the local host. Each call overwrites the previous result. */
static struct sockaddr *at(int port) {
    host.sin6_port = htons(port);
    return (struct sockaddr *)&host;
}

static inline int set(int fd, int level, int name, int value) {
    return setsockopt(fd, level, name, &value, sizeof value);
}

static inline int get(int fd, int level, int name) {
    int value = -1;
    socklen_t len = sizeof value;
    return getsockopt(fd, level, name, &value, &len) < 0 ? -1 : value;
}

static inline int wait_for(int fd, int events) {
    struct pollfd polled = {fd, events, 0};
    poll(&polled, 1, 60000);
    return polled.revents;
}

static inline int bind_wildcard(int fd, int port) {
    struct sockaddr_in6 any = {.sin6_family = family, .sin6_port = htons(port)};
    /* A dual-stack socket shows an IPX client by its IPv4 stand-in, but these clients use IPv6. */
    if (family == AF_INET6)
        setsockopt(fd, IPPROTO_IPV6, IPV6_V6ONLY, &(int){1}, sizeof(int));
    return bind(fd, (struct sockaddr *)&any, host_len);
}

static inline int server(int type, int port) {
    int fd = MUST(socket(family, type, 0));
    if (type == SOCK_STREAM)
        set(fd, SOL_SOCKET, SO_REUSEADDR, 1);
    MUST(bind_wildcard(fd, port));
    if (type == SOCK_STREAM)
        MUST(listen(fd, 5));
    return fd;
}

static inline int client(int type, int port) {
    int fd = MUST(socket(family, type, 0));
    MUST(connect(fd, at(port), host_len));
    return fd;
}

/* Whether `name`, which is getsockname or getpeername, returns `address` for `fd`. */
static inline int is_name(int (*name)(int, __SOCKADDR_ARG, socklen_t *), int fd, void *address) {
    struct sockaddr_storage found;
    socklen_t len = sizeof found;
    return name(fd, (struct sockaddr *)&found, &len) < 0 ? -1 : len == host_len && !memcmp(&found, address, len);
}

/* Runs `waiter` on a thread, and returns whether pthread_cancel ends it. */
static inline int is_cancelled(void *(*waiter)(void *), long fd) {
    pthread_t thread;
    void *result;
    pthread_create(&thread, NULL, waiter, (void *)fd);
    usleep(20000);
    pthread_cancel(thread);
    pthread_join(thread, &result);
    return result == PTHREAD_CANCELED;
}

/* Sets `family` and `host` from the program's arguments. */
static inline void start(char **arguments) {
    family = arguments[1][0] == '4' ? AF_INET : AF_INET6;
    struct addrinfo hints = {.ai_family = family}, *found;
    if (getaddrinfo(arguments[2], NULL, &hints, &found) != 0)
        exit(1);
    memcpy(&host, found->ai_addr, host_len = found->ai_addrlen);
    freeaddrinfo(found);
    signal(SIGPIPE, SIG_IGN);
}
