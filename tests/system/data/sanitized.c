/* Sends itself 9 bytes over TCP, and reads them into a heap block whose size is the third argument. */
#include "common.h"

int main(int count, char **arguments) {
    start(arguments);
    int listener = server(SOCK_STREAM, 5000), near = client(SOCK_STREAM, 5000);
    int far = MUST(accept(listener, NULL, NULL));
    MUST(send(near, strcpy(buffer, "finished"), 9, 0));
    /* volatile hides the size from the compiler, or _FORTIFY_SOURCE would catch the overflow first. */
    char *volatile word = malloc(atoi(arguments[3]));
    MUST(recv(far, word, 9, MSG_WAITALL));
    puts(word);
    free(word);
}
