/* A Windows program that uses IPX as a LAN game does, and prints what it sees. It expects an echo server on IPX
 * socket 0x8123 and one on UDP port 7 of the node 2a.020000000002. */
#include <winsock2.h>

#include <stdio.h>
#include <wsipx.h>
#include <wsnwlink.h>

#define TRY(what, call) printf("%s: %d\n", what, (call) < 0 ? WSAGetLastError() : 0)
#define AS(address) (struct sockaddr *)&(address), sizeof(address)

enum { ECHO = 0x8123, GAME = 0x8124 };

static void print(const char *what, SOCKADDR_IPX *address) {
    unsigned char *network = (void *)address->sa_netnum, *node = (void *)address->sa_nodenum;
    int socket = ntohs(address->sa_socket);
    printf("%s %x.%02x..%02x ", what, network[3], node[0], node[5]);
    printf(socket >= 0x4000 && socket < 0x8000 ? "dynamic\n" : "%x\n", socket);
}

static void print_name(SOCKET game) {
    SOCKADDR_IPX own = {0};
    getsockname(game, (struct sockaddr *)&own, &(int){sizeof own});
    print("own address", &own);
}

/* Prints the next packet, and returns its sender. */
static SOCKADDR_IPX print_answer(SOCKET game) {
    SOCKADDR_IPX from = {0};
    char text[100] = "";
    if (recvfrom(game, text, sizeof text - 1, 0, (struct sockaddr *)&from, &(int){sizeof from}) < 0)
        printf("recvfrom: %d\n", WSAGetLastError());
    print(text, &from);
    return from;
}

static int set(SOCKET game, int level, int name, int value) {
    return setsockopt(game, level, name, (char *)&value, sizeof value);
}

int main(void) {
    SOCKADDR_IPX own = {AF_IPX, .sa_socket = htons(GAME)}, all = {AF_IPX, .sa_socket = htons(ECHO)};
    WSADATA winsock;
    setvbuf(stdout, NULL, _IONBF, 0);
    WSAStartup(MAKEWORD(2, 2), &winsock);
    memset(all.sa_nodenum, 0xff, sizeof all.sa_nodenum);

    SOCKET game = socket(AF_IPX, SOCK_DGRAM, NSPROTO_IPX);
    TRY("SO_BROADCAST", set(game, SOL_SOCKET, SO_BROADCAST, 1));
    TRY("SO_RCVBUF", set(game, SOL_SOCKET, SO_RCVBUF, 100000));
    TRY("IPX_PTYPE", set(game, NSPROTO_IPX, IPX_PTYPE, 17));
    TRY("bind", bind(game, AS(own)));
    print_name(game);
    TRY("broadcast", sendto(game, "anyone", 6, 0, AS(all)));
    SOCKADDR_IPX server = print_answer(game);

    WSAEVENT readable = WSACreateEvent();
    WSAEventSelect(game, readable, FD_READ);
    TRY("unicast", sendto(game, "join", 4, 0, AS(server)));
    WaitForSingleObject(readable, INFINITE);
    print_answer(game);
    closesocket(game);

    /* The protocol number selects the packet type. */
    game = socket(AF_IPX, SOCK_DGRAM, NSPROTO_IPX + 4);
    TRY("send without bind", sendto(game, "unbound", 7, 0, AS(server)));
    print_answer(game);
    print_name(game);
    TRY("bind the closed socket's number", bind(socket(AF_IPX, SOCK_DGRAM, NSPROTO_IPX), AS(own)));

    struct hostent *host = gethostbyname("2a.020000000002.ipx");
    struct sockaddr_in udp_echo = {AF_INET, htons(7), *(struct in_addr *)host->h_addr};
    char text[100] = "";
    game = socket(AF_INET, SOCK_DGRAM, 0);
    TRY("UDP without bind", sendto(game, "over UDP", 8, 0, AS(udp_echo)));
    TRY(text, recv(game, text, sizeof text - 1, 0));
    return 0;
}
