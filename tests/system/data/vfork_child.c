/* A child of vfork shares its parent's memory, but has its own close-on-exec flags. */
#include "common.h"

#include <assert.h>

int main(int count, char **arguments) {
    start(arguments);
    int listener = server(SOCK_STREAM, 5000);
    int fd = MUST(socket(family, SOCK_STREAM, 0)), status;
    if (vfork() == 0)
        _exit(fcntl(fd, F_SETFD, FD_CLOEXEC));
    MUST(wait(&status));
    assert(status == 0);
    MUST(connect(fd, at(5000), host_len));
    assert(fcntl(fd, F_GETFD) == 0);
    MUST(write(fd, "x", 1));
    assert(read(MUST(accept(listener, NULL, NULL)), buffer, 9) == 1);
    puts("finished");
}
