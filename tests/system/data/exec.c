// exec CALL PATH HOST PORT: runs `PATH HOST PORT` through CALL, with an empty environment.
#define _GNU_SOURCE
#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define IS(call) (strcmp(argv[1], call) == 0)

// After vfork, a child that allocated could corrupt its parent's heap.
static volatile int may_allocate = 1;
void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t);
void *malloc(size_t size) { return may_allocate ? __libc_malloc(size) : (abort(), NULL); }
void *calloc(size_t count, size_t size) { return may_allocate ? __libc_calloc(count, size) : (abort(), NULL); }

int main(int argc, char **argv) {
    if (argc != 5) return 2;
    char *path = argv[2], *name = strrchr(path, '/') + 1, *empty[] = {NULL}, *line;
    char *arguments[] = {"-get", argv[3], argv[4], NULL};
    if (asprintf(&line, "'%s' %s %s", path, argv[3], argv[4]) < 0) return 2;
    clearenv();
    setenv("PATH", strndup(path, name - path), 1);
    int directory = open(getenv("PATH"), O_PATH | O_CLOEXEC);

    pid_t child = 0;
    may_allocate = IS("system") || IS("popen") || IS("posix_spawn") || IS("posix_spawnp");
    if (IS("execve")) execve(path, arguments, NULL);
    if (IS("execv")) execv(path, arguments);
    if (IS("execvp")) execvp(name, arguments);
    if (IS("execvpe")) execvpe(name, arguments, empty);
    if (IS("execl")) execl(path, "get", argv[3], argv[4], NULL);
    if (IS("execlp")) execlp(name, "get", argv[3], argv[4], NULL);
    // Enough arguments that some of them, and the environment, are passed on the stack.
    if (IS("execle")) execle(path, "get", argv[3], argv[4], "3", "4", "5", "6", NULL, empty);
    if (IS("fexecve")) fexecve(open(path, O_RDONLY | O_CLOEXEC), arguments, empty);
    if (IS("execveat")) execveat(directory, name, arguments, empty, AT_SYMLINK_NOFOLLOW);
    if (IS("syscall_at")) syscall(SYS_execveat, -1, path, arguments, empty, 0);
    // The program has no path.
    if (IS("memfd")) {
        int copy = memfd_create("get", MFD_CLOEXEC);
        if (sendfile(copy, open(path, O_RDONLY), NULL, 1 << 30) > 0) fexecve(copy, arguments, empty);
    }
    if (IS("syscall")) syscall(SYS_execve, path, arguments, empty);
    if (IS("posix_spawn")) posix_spawn(&child, path, NULL, NULL, arguments, empty);
    if (IS("posix_spawnp")) posix_spawnp(&child, name, NULL, NULL, arguments, empty);
    if (IS("system")) return system(line) != 0;
    if (IS("popen")) return pclose(popen(line, "w")) != 0;
    if (IS("vfork") && (child = vfork()) == 0) {
        execve(path, arguments, empty);
        _exit(127);
    }
    int status;
    if (child > 0 && waitpid(child, &status, 0) == child) return status != 0;
    may_allocate = 1;
    perror(argv[1]);
    return 1;
}
