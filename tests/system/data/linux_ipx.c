/* Makes the calls whose results are those of Linux's IPX module, and prints what it sees. It expects a router with
 * the internal network beef, network 2a on tap1 in Ethernet II frames, and network 2b on tap2 in 802.2 frames. */
#include <fcntl.h>
#include <linux/sockios.h>
#include <sys/time.h>
#include <sys/wait.h>

#include "ipx_helpers.h"

static char buffer[70000];

static void print_sender(int fd) {
    struct sockaddr_ipx from;
    receive(fd, buffer, sizeof buffer, &from);
    print("from", &from);
}

/* As in Wine, one process binds the socket while another already holds it. */
static void shared_socket(void) {
    /* 1004 is a Winsock protocol number: NSPROTO_IPX plus the packet type 4. */
    int fd = socket(AF_IPX, SOCK_DGRAM, 1004), server = bound(0, 0x8001), status;
    struct sockaddr_ipx own = at(0, 0, 0x8002), all = at(0, EVERYONE, 0x8001);
    TRY("an option before bind", setsockopt(fd, SOL_IPX, IPX_TYPE, &(int){4}, sizeof(int)));
    if (fork() == 0) _exit(bind(fd, AS(own)) < 0);
    wait(&status);
    TRY("bind after the child's", bind(fd, AS(own)));
    TRY("broadcast without SO_BROADCAST", sendto(fd, "x", 1, 0, AS(all)));
    print_sender(server);
    TRY("65,504 bytes", sendto(fd, buffer, 65504, 0, AS(all)));
    TRY("65,505 bytes", sendto(fd, buffer, 65505, 0, AS(all)));
    struct sockaddr_ipx unknown = at(7, 1, 0x451);
    TRY("no route yet, unlike in Linux", sendto(fd, "x", 1, 0, AS(unknown)));
    close(fd), close(server);
}

static void timestamp(void) {
    int fd = bound(0, 0);
    struct sockaddr_ipx self = name_of(fd);
    struct timeval sent, stamp, queued;
    TRY("SIOCGSTAMP too early", ioctl(fd, SIOCGSTAMP, &stamp));
    gettimeofday(&sent, NULL);
    sendto(fd, "x", 1, 0, AS(self));
    recv(fd, buffer, 1, MSG_PEEK);
    gettimeofday(&queued, NULL);
    recv(fd, buffer, 1, 0);
    TRY("SIOCGSTAMP", ioctl(fd, SIOCGSTAMP, &stamp));
    printf("it is the time of arrival: %d\n", !timercmp(&stamp, &sent, <) && !timercmp(&stamp, &queued, >));
    close(fd);
}

static void one_network(void) {
    int first = bound(0x2a, 0x8003), second = bound(0x2b, 0x8003), sender = bound(0x2b, 0x8004);
    struct sockaddr_ipx name = name_of(second), all = at(0, EVERYONE, 0x8003), peer = at(0x2a, 0x020000000009, 0x451);
    print("bound to 2b", &name);
    TRY("the same again", bound(0x2b, 0x8003));
    sendto(sender, "x", 1, 0, AS(all));
    print_sender(second);
    TRY("on 2a", recv(first, buffer, 1, MSG_DONTWAIT));
    connect(first, AS(peer));
    close(sender), close(second);
}

static void configuration(void) {
    int fd = socket(AF_IPX, SOCK_DGRAM, AF_IPX);
    struct sockaddr_ipx stranger = at(0x2a, 0x020000000009, 0);
    TRY("the same interface", set_interface(fd, IPX_CRTITF, 0, "tap2", IPX_FRAME_8022, 0x2b));
    TRY("with any network", set_interface(fd, IPX_CRTITF, 0, "tap2", IPX_FRAME_8022, 0));
    TRY("the same internal network", set_interface(fd, IPX_CRTITF, IPX_INTERNAL, "", 0, 0xbeef));
    TRY("another network", set_interface(fd, IPX_CRTITF, 0, "tap2", IPX_FRAME_8022, 0x77));
    TRY("another framing", set_interface(fd, IPX_CRTITF, 0, "tap2", IPX_FRAME_SNAP, 0x2b));
    TRY("another device", set_interface(fd, IPX_CRTITF, 0, "eth9", IPX_FRAME_SNAP, 0x2b));
    TRY("as the primary", set_interface(fd, IPX_CRTITF, IPX_PRIMARY, "tap2", IPX_FRAME_8022, 0x2b));
    TRY("another internal network", set_interface(fd, IPX_CRTITF, IPX_INTERNAL, "", 0, 0xcafe));
    TRY("no such framing", set_interface(fd, IPX_CRTITF, 0, "tap2", 9, 0x2b));
    TRY("remove an interface", set_interface(fd, IPX_DLTITF, 0, "tap2", IPX_FRAME_8022, 0));
    TRY("remove an absent one", set_interface(fd, IPX_DLTITF, 0, "tap2", IPX_FRAME_SNAP, 0));
    TRY("remove the internal network", set_interface(fd, IPX_DLTITF, IPX_INTERNAL, "", 0, 0));
    TRY("a new route", set_route(fd, SIOCADDRT, 7, stranger));
    TRY("remove a route", set_route(fd, SIOCDELRT, 0x2b, stranger));
    TRY("remove an absent route", set_route(fd, SIOCDELRT, 7, stranger));
    TRY("keep selecting the primary", ioctl(fd, SIOCAIPXPRISLT, &(char){1}));
    TRY("create interfaces", ioctl(fd, SIOCAIPXITFCRT, &(char){1}));
    TRY("a null pointer", ioctl(fd, SIOCSIFADDR, NULL));
}

static void print_file(const char *path) {
    FILE *file = fopen(path, "r");
    while (file && fgets(buffer, sizeof buffer, file)) fputs(buffer, stdout);
}

int main(void) {
    setvbuf(stdout, NULL, _IOLBF, 0);
    shared_socket();
    timestamp();
    one_network();
    configuration();
    print_file("/proc/net/ipx_interface");
    print_file("/proc/net/ipx/route");
    print_file("/proc/net/ipx/socket");
    TRY("write", open("/proc/net/ipx/route", O_WRONLY));
    TRY("another name", open("/proc/net/ipx/other", O_RDONLY));
}
