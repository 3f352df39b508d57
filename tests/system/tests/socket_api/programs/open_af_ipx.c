/* Says whether it can open an AF_IPX socket. */
#include <stdio.h>
#include <sys/socket.h>

int main(void) { puts(socket(AF_IPX, SOCK_DGRAM, 0) < 0 ? "no IPX" : "IPX"); }
