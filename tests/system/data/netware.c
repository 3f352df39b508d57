/* Makes the calls of a NetWare server (mars_nwe) or, with an argument, those of a client (ncpfs). The server expects
 * the internal network beef, and network 2a on tap1. It answers no queries, so the node must. */
#include "ipx_helpers.h"

enum { NCP = 0x451, SAP = 0x452, RIP = 0x453, FILE_SERVER = 4, BLOCK = 1400 };

struct __attribute__((packed)) service {
    uint16_t operation, type;
    char name[48];
    uint32_t network;
    uint8_t node[IPX_NODE_LEN];
    uint16_t socket, hops;
};

struct __attribute__((packed)) route {
    uint16_t operation;
    uint32_t network;
    uint16_t hops, ticks;
};

static char buffer[2000];

static void serve(void) {
    int ncp = bound(0, NCP), sap = bound(0, SAP);
    struct sockaddr_ipx own = name_of(ncp), lan = at(0x2a, EVERYONE, SAP), client;
    /* SAP's operation 2 is a response, which advertises the server. */
    struct service service = {htons(2), htons(FILE_SERVER), "MARS", own.sipx_network, {0}, htons(NCP), htons(1)};
    ipx_config_data config;
    if (setsockopt(ncp, SOL_SOCKET, SO_DEBUG, &(int){0}, sizeof(int)) || ioctl(ncp, SIOCIPXCFGDATA, &config) ||
        set_interface(ncp, IPX_CRTITF, IPX_INTERNAL, "", 0, 0xbeef) ||
        set_interface(ncp, IPX_CRTITF, 0, "tap1", IPX_FRAME_ETHERII, 0x2a) || ioctl(ncp, SIOCIPXNCPCONN, &(int){1}))
        perror("setting up"), exit(1);
    memcpy(service.node, own.sipx_node, IPX_NODE_LEN);
    sendto(sap, &service, sizeof service, 0, AS(lan));
    puts("serving");
    for (long len; (len = receive(ncp, buffer, sizeof buffer, &client)) >= 0;) sendto(ncp, buffer, len, 0, AS(client));
}

static void attach(void) {
    int finder = bound(0, 0), fd = bound(0, 0);
    struct sockaddr_ipx to_sap = at(0, EVERYONE, SAP), to_rip = at(0, EVERYONE, RIP), from, server = at(0, 0, NCP);
    /* SAP's operation 3 asks for the nearest server of a type. */
    struct service service = {htons(3), htons(FILE_SERVER)};
    sendto(finder, &service, 4, 0, AS(to_sap));
    receive(finder, &service, sizeof service, &from);
    server.sipx_network = service.network;
    memcpy(server.sipx_node, service.node, IPX_NODE_LEN);
    print(service.name, &server);

    /* RIP's operation 1 is a request. */
    struct route route = {htons(1), service.network, 0xffff, 0xffff};
    finder = bound(0, 0);
    sendto(finder, &route, sizeof route, 0, AS(to_rip));
    receive(finder, &route, sizeof route, &from);
    TRY("route", set_route(finder, SIOCADDRT, ntohl(route.network), from));

    TRY("connect", connect(fd, AS(server)));
    TRY("write", write(fd, buffer, BLOCK));
    printf("%ld bytes ", receive(fd, buffer, sizeof buffer, &from));
    print("from", &from);
}

int main(int count, char **arguments) {
    setvbuf(stdout, NULL, _IOLBF, 0);
    count == 1 ? serve() : attach();
}
