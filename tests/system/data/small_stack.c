/* Makes the calls of sockets.c, and starts two programs, on the smallest stack that a thread can have.
 * The arguments are those of sockets.c, and then the name of a statically linked busybox. */
#define main everyday_calls
#include "sockets.c"
#undef main

#include <limits.h>
#include <spawn.h>

/* With an empty environment, the library has the most to add. */
static void spawn(const char *program) {
    char *arguments[] = {"true", NULL}, *empty[] = {NULL};
    pid_t child;
    int status;
    if (posix_spawnp(&child, program, NULL, NULL, arguments, empty) != 0 || waitpid(child, &status, 0) < 0 || status != 0)
        exit(1);
}

static void *run(void *given) {
    char **arguments = given;
    spawn("true");
    spawn(arguments[3]);
    everyday_calls(3, arguments);
    return NULL;
}

int main(int count, char **arguments) {
    pthread_attr_t attributes;
    pthread_t thread;
    return count != 4 || pthread_attr_init(&attributes) || pthread_attr_setstacksize(&attributes, PTHREAD_STACK_MIN) ||
           pthread_create(&thread, &attributes, run, arguments) || pthread_join(thread, NULL);
}
