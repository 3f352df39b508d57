/* What libipxsock adds to <netipx/ipx.h>. Link with -lipxsock. */
#ifndef IPXSOCK_H
#define IPXSOCK_H

#include <netipx/ipx.h>
#include <stddef.h>
#include <sys/socket.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Room for "0000002a.020000000001" and its NUL. */
#define IPX_ADDRSTRLEN 22

/* An int option at SOL_IPX. When it is not 0, a raw IPX socket sends packets of up to 65,505
 * bytes, through IPXF if they do not fit the path. A socket receives such packets even without the
 * option. */
#define IPX_FRAGMENT 1791

/* An int option at SOL_IPX: the datastream type, 0 to 253, of the messages that an SPX socket sends
 * from now on. recvmsg gives each received message's datastream type as an int, in a control
 * message of level SOL_IPX and type SPX_DATASTREAM. */
#define SPX_DATASTREAM 1792

/* Reads NETWORK.NODE in any usual spelling, with or without ".ipx". Returns 1 and sets the family,
 * network and node of `address`, or returns 0 and changes nothing. */
int ipx_pton(const char *text, struct sockaddr_ipx *address);

/* Prints the network and node of `address`. Returns `text`, or NULL with errno ENOSPC if `size`
 * is too small. */
const char *ipx_ntop(const struct sockaddr_ipx *address, char *text, size_t size);

#ifdef __cplusplus
}
#endif

#endif
