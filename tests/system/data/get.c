// A minimal web client and server, which the tests build in each way that the preload library
// cannot serve.
//
//     get HOST PORT   prints the server's response to a request for /page
//     get PORT        answers every request with "served"
//
// With -DURING it connects and accepts through io_uring.
#define _GNU_SOURCE
#include <netdb.h>
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#ifdef URING
#include <liburing.h>

static struct io_uring ring;

static int complete(void) {
    struct io_uring_cqe *completion;
    if (io_uring_submit(&ring) != 1 || io_uring_wait_cqe(&ring, &completion) != 0) return -1;
    int result = completion->res;
    io_uring_cqe_seen(&ring, completion);
    return result;
}

#define connect(fd, to, len) (io_uring_prep_connect(io_uring_get_sqe(&ring), fd, to, len), complete())
#define accept(fd, from, len) (io_uring_prep_accept(io_uring_get_sqe(&ring), fd, from, len, 0), complete())
#endif

static void require(int is_true, const char *step) {
    if (!is_true) {
        fprintf(stderr, "cannot %s\n", step);
        exit(1);
    }
}

static void send_text(int fd, const char *text) {
    require(write(fd, text, strlen(text)) == (ssize_t)strlen(text), "write");
}

int main(int argc, char **argv) {
#ifdef URING
    require(io_uring_queue_init(4, &ring, 0) == 0, "set up io_uring");
#endif
    char buffer[4096];
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    if (argc == 2) {
        struct sockaddr_in any = {.sin_family = AF_INET, .sin_port = htons(atoi(argv[1]))};
        require(bind(fd, (struct sockaddr *)&any, sizeof any) == 0 && listen(fd, 8) == 0, "listen");
        for (int client; (client = accept(fd, NULL, NULL)) >= 0; close(client))
            if (read(client, buffer, sizeof buffer) > 0) send_text(client, "HTTP/1.0 200 OK\r\n\r\nserved");
        require(0, "accept");
    }
    struct addrinfo hints = {.ai_family = AF_INET, .ai_socktype = SOCK_STREAM}, *found;
    require(getaddrinfo(argv[1], argv[2], &hints, &found) == 0, "resolve");
    require(connect(fd, found->ai_addr, found->ai_addrlen) == 0, "connect");
    send_text(fd, "GET /page HTTP/1.0\r\n\r\n");
    for (ssize_t len; (len = read(fd, buffer, sizeof buffer)) > 0;) fwrite(buffer, 1, len, stdout);
}
