/* With no argument, echoes UDP. With a host, sends three datagrams there and prints the answers.
 * libuv makes its `sendmmsg` and `recvmmsg` calls through syscall(). */
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <uv.h>

#define PORT 7000
#define COUNT 3

static uv_udp_t udp;
static int answers;

static void allocate(uv_handle_t *handle, size_t suggested, uv_buf_t *buffer) {
    /* libuv uses `recvmmsg` only if there is room for several datagrams of the largest size. */
    static char room[4 << 16];
    *buffer = uv_buf_init(room, sizeof room);
}

static void sent(uv_udp_send_t *request, int status) {
    assert(status == 0);
    free(request);
}

static void send_copy(const char *data, size_t len, const struct sockaddr *to) {
    uv_udp_send_t *request = malloc(sizeof *request + len);
    uv_buf_t copy = uv_buf_init(memcpy(request + 1, data, len), len);
    assert(uv_udp_send(request, &udp, &copy, 1, to, sent) == 0);
}

static void echo(uv_udp_t *handle, ssize_t len, const uv_buf_t *data, const struct sockaddr *from, unsigned flags) {
    assert(len >= 0);
    if (from)
        send_copy(data->base, len, from);
}

static void print(uv_udp_t *handle, ssize_t len, const uv_buf_t *data, const struct sockaddr *from, unsigned flags) {
    assert(len >= 0);
    if (!from)
        return;
    char name[INET_ADDRSTRLEN];
    uv_ip4_name((const struct sockaddr_in *)from, name, sizeof name);
    printf("%.*s from %s\n", (int)len, data->base, name);
    if (++answers == COUNT)
        uv_stop(handle->loop);
}

static void give_up(uv_timer_t *timer) {
    fprintf(stderr, "only %d answers came\n", answers);
    exit(1);
}

int main(int count, char **arguments) {
    uv_loop_t *loop = uv_default_loop();
    struct sockaddr_in address;
    uv_timer_t timer;
    assert(uv_udp_init_ex(loop, &udp, AF_INET | UV_UDP_RECVMMSG) == 0);
    if (count == 1) {
        uv_ip4_addr("0.0.0.0", PORT, &address);
        assert(uv_udp_bind(&udp, (struct sockaddr *)&address, 0) == 0);
        assert(uv_udp_recv_start(&udp, allocate, echo) == 0);
        fputs("listening\n", stderr);
    } else {
        uv_getaddrinfo_t found;
        struct addrinfo hints = {.ai_family = AF_INET};
        assert(uv_getaddrinfo(loop, &found, NULL, arguments[1], NULL, &hints) == 0);
        address = *(struct sockaddr_in *)found.addrinfo->ai_addr;
        address.sin_port = htons(PORT);
        for (int i = 0; i < COUNT; i++)
            send_copy(&"abc"[i], 1, (struct sockaddr *)&address);
        assert(uv_udp_recv_start(&udp, allocate, print) == 0);
        uv_timer_init(loop, &timer);
        uv_timer_start(&timer, give_up, 30000, 0);
    }
    uv_run(loop, UV_RUN_DEFAULT);
}
