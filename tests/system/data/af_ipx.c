/* A program for Linux's old AF_IPX, built against the C library's header alone. It prints what it sees.
 * It expects to be 2a.020000000001 on tap1. */
#include <arpa/inet.h>
#include <errno.h>
#include <net/if.h>
#include <netipx/ipx.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define TRY(what, call) printf("%s: %s\n", what, (call) < 0 ? strerror(errno) : "done")
#define AS(address) (struct sockaddr *)&(address), sizeof(address)

static char buffer[70000];

static struct sockaddr_ipx at(int network, const char *node, int port, int type) {
    struct sockaddr_ipx address = {AF_IPX, htons(port), htonl(network), .sipx_type = type};
    memcpy(address.sipx_node, node, IPX_NODE_LEN);
    return address;
}

static void print(const char *what, struct sockaddr_ipx *address) {
    int port = ntohs(address->sipx_port);
    printf("%s: %x.%02x..%02x type %d ", what, ntohl(address->sipx_network), address->sipx_node[0],
           address->sipx_node[5], address->sipx_type);
    printf(port >= 0x8000 ? "ephemeral\n" : port >= 0x4000 ? "dynamic\n" : "port %x\n", port);
}

static void print_name(const char *what, int fd) {
    struct sockaddr_ipx address;
    getsockname(fd, (struct sockaddr *)&address, &(socklen_t){sizeof address});
    print(what, &address);
}

static void print_received(int fd) {
    struct sockaddr_ipx from;
    printf("%zd bytes ", recvfrom(fd, buffer, sizeof buffer, 0, (struct sockaddr *)&from, &(socklen_t){sizeof from}));
    print("from", &from);
}

static int bound(int family, int type, int protocol, int port) {
    int fd = socket(family, type, protocol);
    struct sockaddr_ipx any = at(0, "\0\0\0\0\0\0", port, 0);
    return bind(fd, AS(any)) < 0 ? -1 : fd;
}

static void raw_ipx(void) {
    int server = bound(AF_IPX, SOCK_DGRAM, PF_IPX, 0x460), client = socket(AF_IPX, SOCK_DGRAM, 0), value = 17;
    print_name("unbound", client);
    print_name("bound", server);
    TRY("taken", bound(AF_IPX, SOCK_DGRAM, 0, 0x460));
    TRY("TCP's socket", bound(AF_IPX, SOCK_DGRAM, 0, 0x9091));
    struct sockaddr_ipx elsewhere = at(7, "\0\0\0\0\0\0", 0, 0), all = at(0, "\xff\xff\xff\xff\xff\xff", 0x460, 4);
    TRY("another network", bind(client, AS(elsewhere)));

    setsockopt(client, SOL_IPX, IPX_TYPE, &value, sizeof value);
    TRY("broadcast", sendto(client, "all", 3, 0, AS(all)));
    print_received(server);
    print_name("sender", client);

    struct sockaddr_ipx self = at(0x2a, "\2\0\0\0\0\1", 0x460, 5);
    TRY("unconnected", write(client, "x", 1));
    TRY("connect", connect(client, AS(self)));
    TRY("write", write(client, "x", 1));
    print_received(server);
    /* 1791 is IPX_FRAGMENT in ipxsock.h, which sends a long datagram as IPXF fragments. */
    setsockopt(client, SOL_IPX, 1791, &value, sizeof value);
    TRY("through IPXF", write(client, buffer, 65505));
    TRY("one more", write(client, buffer, 65506));
    print_received(server);

    struct ifreq interface = {.ifr_name = "tap1"};
    ((struct sockaddr_ipx *)&interface.ifr_addr)->sipx_type = IPX_FRAME_ETHERII;
    TRY("interface", ioctl(client, SIOCGIFADDR, &interface));
    print("its address", (struct sockaddr_ipx *)&interface.ifr_addr);
    ((struct sockaddr_ipx *)&interface.ifr_addr)->sipx_type = IPX_FRAME_8022;
    TRY("in another framing", ioctl(client, SIOCGIFADDR, &interface));
    ipx_config_data config = {9, 9};
    ioctl(client, SIOCIPXCFGDATA, &config);
    printf("automatic: %d %d\n", config.ipxcfg_auto_select_primary, config.ipxcfg_auto_create_interfaces);
}

/* UDP and TCP with IPX addresses, on sockets of this family. */
static void transports(int family, int port) {
    struct sockaddr_ipx self = at(0x2a, "\2\0\0\0\0\1", port, 0), peer;
    int udp = bound(family, SOCK_DGRAM, IPPROTO_UDP, port), listener = bound(family, SOCK_STREAM, 0, port);
    TRY("UDP", sendto(socket(family, SOCK_DGRAM, IPPROTO_UDP), buffer, 9000, 0, AS(self)));
    print_received(udp);

    int client = socket(family, SOCK_STREAM, IPPROTO_TCP), domain;
    TRY("too early", connect(client, AS(self)));
    TRY("listen", listen(listener, 1));
    TRY("connect", connect(client, AS(self)));
    int server = accept(listener, (struct sockaddr *)&peer, &(socklen_t){sizeof peer});
    print("client", &peer);
    print_name("server", server);
    getsockopt(listener, SOL_SOCKET, SO_DOMAIN, &domain, &(socklen_t){sizeof domain});
    printf("domain %d, %zd bytes\n", domain, write(client, "hello", 5) < 0 ? -1 : read(server, buffer, 9));
}

int main(void) {
    raw_ipx();
    transports(AF_IPX, 0x50);
    transports(AF_UNSPEC, 0x51);
}
