/* Prints the results of socket calls that race with another event, such as a close or a reset. */
#include "common.h"

static const struct linger reset = {1, 0};

static void closing_a_listener_resets_its_queue(void) {
    int listener = server(SOCK_STREAM, 5001), near = client(SOCK_STREAM, 5001);
    wait_for(listener, POLLIN);
    close(listener);
    SHOW(read(near, buffer, 1));
    close(near);
}

static void a_refused_socket_can_try_again(int listener) {
    int fd = socket(family, SOCK_STREAM | SOCK_NONBLOCK, 0);
    /* Nothing listens on port 5009. */
    SHOW(connect(fd, at(5009), host_len));
    wait_for(fd, POLLOUT);
    SHOW(get(fd, SOL_SOCKET, SO_ERROR));
    SHOW(connect(fd, at(5000), host_len));
    SHOW(connect(fd, at(5000), host_len));
    SHOW(wait_for(fd, POLLOUT));
    close(accept(listener, NULL, NULL));
    close(fd);
}

static void *count_to_the_end(void *fd) {
    static char sink[65536];
    long total = 0, len;
    while ((len = read((long)fd, sink, sizeof sink)) > 0)
        total += len;
    return (void *)(len < 0 ? -1 : total);
}

static void shutdown_is_no_close_whatever_the_linger(int listener) {
    int near = client(SOCK_STREAM, 5000), far = accept(listener, NULL, NULL);
    shutdown(far, SHUT_WR);
    SHOW(read(near, buffer, 1));
    setsockopt(near, SOL_SOCKET, SO_LINGER, &reset, sizeof reset);
    pthread_t reader;
    void *total;
    pthread_create(&reader, NULL, count_to_the_end, (void *)(long)far);
    for (int n = 0; n < 20; n++)
        MUST(write(near, buffer, sizeof buffer));
    shutdown(near, SHUT_WR);
    pthread_join(reader, &total);
    SHOW(total);
    close(near);
    close(far);
}

static void *answer_and_reset(void *fd) {
    MUST(write((long)fd, "part", 4));
    usleep(200000);
    setsockopt((long)fd, SOL_SOCKET, SO_LINGER, &reset, sizeof reset);
    close((long)fd);
    return NULL;
}

static void a_blocked_write_does_not_swallow_a_reset(int listener) {
    int near = client(SOCK_STREAM, 5000), size = 64 << 20;
    pthread_t peer;
    pthread_create(&peer, NULL, answer_and_reset, (void *)(long)accept(listener, NULL, NULL));
    wait_for(near, POLLIN);
    long written = write(near, calloc(size, 1), size);
    pthread_join(peer, NULL);
    SHOW(read(near, buffer, 100));
    SHOW(written < 0 || read(near, buffer, 100) < 0);
    close(near);
}

static void a_port_in_time_wait_cannot_be_bound(int listener) {
    int near = socket(family, SOCK_STREAM, 0), port = 600;
    while (bind_wildcard(near, port) < 0 && port < 700)
        port++;
    MUST(connect(near, at(5000), host_len));
    int far = accept(listener, NULL, NULL);
    close(near);
    SHOW(read(far, buffer, 1));
    close(far);
    near = socket(family, SOCK_STREAM, 0);
    SHOW(bind_wildcard(near, port));
    close(near);
}

/* Counts up to `expected` datagrams, each of which must hold the receiving descriptor's number. */
static int count_datagrams(int fd, int expected) {
    int count = 0;
    while (count < expected && wait_for(fd, POLLIN) && read(fd, buffer, 1) >= 0 && buffer[0] == fd)
        count++;
    return count;
}

static void queued_datagrams_keep_their_destination(void) {
    int servers[] = {server(SOCK_DGRAM, 5000), server(SOCK_DGRAM, 5001)}, near = server(SOCK_DGRAM, 0);
    for (int n = 0; n < 2; n++) {
        MUST(connect(near, at(5000 + n), host_len));
        for (int sent = 0; sent < 150; sent++)
            MUST(write(near, &(char){servers[n]}, 1));
    }
    for (int n = 0; n < 2; n++) {
        SHOW(count_datagrams(servers[n], 150));
        close(servers[n]);
    }
    close(near);
}

static pthread_barrier_t together;

static void *send_first(void *fd) {
    pthread_barrier_wait(&together);
    return (void *)sendto((long)fd, "x", 1, 0, (struct sockaddr *)&host, host_len);
}

static void threads_make_a_first_send_together(void) {
    long sent = 0;
    /* Sets the port in `host`, to which the threads send. */
    at(5009);
    pthread_barrier_init(&together, NULL, 4);
    for (int round = 0; round < 200; round++) {
        long fd = socket(family, SOCK_DGRAM, 0);
        pthread_t threads[4];
        void *result;
        for (int n = 0; n < 4; n++)
            pthread_create(&threads[n], NULL, send_first, (void *)fd);
        for (int n = 0; n < 4; n++)
            sent += (pthread_join(threads[n], &result), (long)result);
        close(fd);
    }
    SHOW(sent);
}

static void the_last_socket_bound_to_a_shared_port_receives(void) {
    int sharers[2], near = socket(family, SOCK_DGRAM, 0);
    for (int n = 0; n < 2; n++) {
        set(sharers[n] = socket(family, SOCK_DGRAM, 0), SOL_SOCKET, SO_REUSEADDR, 1);
        MUST(bind_wildcard(sharers[n], 5002));
    }
    SHOW(sendto(near, &(char){sharers[1]}, 1, 0, at(5002), host_len));
    SHOW(count_datagrams(sharers[1], 1));
}

static void *connect_for_ever(void *port) {
    for (int n = 0; n < 900; n++)
        client(SOCK_STREAM, (long)port);
    return NULL;
}

static void *receive_all_for_ever(void *fd) {
    return (void *)recv((long)fd, buffer, 10, MSG_WAITALL);
}

static void threads_are_cancelled_in_mid_call(int listener) {
    int near = client(SOCK_STREAM, 5000), far = accept(listener, NULL, NULL);
    MUST(write(far, "part", 4));
    SHOW(is_cancelled(receive_all_for_ever, near));
    /* Nothing accepts, so the backlog fills and the thread blocks in connect. */
    SHOW(is_cancelled(connect_for_ever, 5000));
}

int main(int count, char **arguments) {
    start(arguments);
    int listener = server(SOCK_STREAM, 5000);
    closing_a_listener_resets_its_queue();
    a_refused_socket_can_try_again(listener);
    shutdown_is_no_close_whatever_the_linger(listener);
    a_blocked_write_does_not_swallow_a_reset(listener);
    a_port_in_time_wait_cannot_be_bound(listener);
    queued_datagrams_keep_their_destination();
    threads_make_a_first_send_together();
    the_last_socket_bound_to_a_shared_port_receives();
    threads_are_cancelled_in_mid_call(listener);
    puts("finished");
}
