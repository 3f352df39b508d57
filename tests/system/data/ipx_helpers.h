/* Helpers for the C programs that use Linux's AF_IPX. */
#include <arpa/inet.h>
#include <errno.h>
#include <net/if.h>
#include <net/route.h>
#include <netipx/ipx.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define TRY(what, call) printf("%s: %s\n", what, (call) < 0 ? strerror(errno) : "done")
#define AS(address) (struct sockaddr *)&(address), sizeof(address)
#define EVERYONE 0xffffffffffff

static inline struct sockaddr_ipx at(unsigned network, unsigned long long node, int port) {
    struct sockaddr_ipx address = {AF_IPX, htons(port), htonl(network)};
    for (int n = 0; n < IPX_NODE_LEN; n++) address.sipx_node[n] = node >> 8 * (5 - n);
    return address;
}

/* Prints an address. A socket number that the node chose is shown as "dynamic". */
static inline void print(const char *what, const struct sockaddr_ipx *address) {
    int port = ntohs(address->sipx_port);
    printf("%s: %x.", what, ntohl(address->sipx_network));
    for (int n = 0; n < IPX_NODE_LEN; n++) printf("%02x", address->sipx_node[n]);
    printf(port >= 0x4000 && port < 0x8000 ? " dynamic\n" : " %x\n", port);
}

static inline struct sockaddr_ipx name_of(int fd) {
    struct sockaddr_ipx address = {0};
    getsockname(fd, (struct sockaddr *)&address, &(socklen_t){sizeof address});
    return address;
}

static inline int bound(unsigned network, int port) {
    struct sockaddr_ipx address = at(network, 0, port);
    int fd = socket(AF_IPX, SOCK_DGRAM, AF_IPX);
    return bind(fd, AS(address)) < 0 ? -1 : fd;
}

static inline long receive(int fd, void *buffer, size_t size, struct sockaddr_ipx *from) {
    return recvfrom(fd, buffer, size, 0, (struct sockaddr *)from, &(socklen_t){sizeof *from});
}

/* SIOCSIFADDR. `action` is IPX_CRTITF or IPX_DLTITF. */
static inline int set_interface(int fd, int action, int special, const char *device, int frame, unsigned network) {
    struct sockaddr_ipx address = at(network, special == IPX_INTERNAL, 0);
    struct ifreq request = {0};
    address.sipx_action = action, address.sipx_special = special, address.sipx_type = frame;
    snprintf(request.ifr_name, IFNAMSIZ, "%s", device);
    memcpy(&request.ifr_addr, &address, sizeof address);
    return ioctl(fd, SIOCSIFADDR, &request);
}

/* SIOCADDRT or SIOCDELRT. */
static inline int set_route(int fd, int request, unsigned network, struct sockaddr_ipx router) {
    struct sockaddr_ipx destination = at(network, 0, 0);
    struct rtentry route = {.rt_flags = RTF_GATEWAY};
    memcpy(&route.rt_dst, &destination, sizeof destination);
    memcpy(&route.rt_gateway, &router, sizeof router);
    return ioctl(fd, request, &route);
}
