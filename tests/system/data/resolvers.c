// Prints the IPv4 address that each of glibc's other resolver calls finds for each argument, or the
// call's error.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <netdb.h>
#include <resolv.h>
#include <signal.h>
#include <stdio.h>

static unsigned char response[512];

// The address is the last field of a response with one record.
static void print(const char *call, int len, int error) {
    printf("%s %s\n", call, len < 0 ? hstrerror(error) : inet_ntoa(*(struct in_addr *)(response + len - 4)));
}

int main(int argc, char **argv) {
    struct __res_state state = {0};
    res_ninit(&state);
    struct addrinfo hints = {.ai_family = AF_INET};
    struct gaicb requests[argc], *list[argc];
    for (int n = 1; n < argc; n++) {
        requests[n] = (struct gaicb){.ar_name = argv[n], .ar_request = &hints};
        list[n] = &requests[n];
        int len = res_query(argv[n], C_IN, T_A, response, sizeof response);
        print("res_query", len, h_errno);
        len = res_nsearch(&state, argv[n], C_IN, T_A, response, sizeof response);
        print("res_nsearch", len, state.res_h_errno);
        unsigned char query[512];
        len = res_mkquery(QUERY, argv[n], C_IN, T_A, NULL, 0, NULL, query, sizeof query);
        len = res_send(query, len, response, sizeof response);
        print("res_send", (response[3] & 0xf) == NXDOMAIN ? -1 : len, HOST_NOT_FOUND);
    }

    sigset_t done;
    sigemptyset(&done);
    sigaddset(&done, SIGUSR1);
    sigprocmask(SIG_BLOCK, &done, NULL);
    struct sigevent event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGUSR1};
    if (getaddrinfo_a(GAI_NOWAIT, list + 1, argc - 1, &event) != 0 || sigwaitinfo(&done, NULL) < 0) return 1;
    for (int n = 1; n < argc; n++) {
        struct addrinfo *found = gai_error(list[n]) == 0 ? list[n]->ar_result : NULL;
        printf("getaddrinfo_a %s\n",
               found ? inet_ntoa(((struct sockaddr_in *)found->ai_addr)->sin_addr) : hstrerror(HOST_NOT_FOUND));
    }
}
