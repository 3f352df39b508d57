/* Answers each packet on IPX socket 0x8123 with its text and its packet type. */
#include "ipx_helpers.h"

int main(void) {
    int fd = bound(0, 0x8123);
    char text[50], answer[100];
    struct sockaddr_ipx from;
    fputs("listening\n", stderr);
    for (int len; (len = receive(fd, text, sizeof text, &from)) >= 0;)
        sendto(fd, answer, sprintf(answer, "%.*s of type %d", len, text, from.sipx_type), 0, AS(from));
    return 1;
}
