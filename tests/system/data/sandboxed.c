/* Acts like a renderer of Chromium. It inherits Unix sockets, installs a seccomp filter that kills it for
 * any call that inspects a socket, and then sends and receives in each way. */
#define _GNU_SOURCE
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#define FORBID(call) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 1), BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS)

enum { NEAR = 10, FAR = 11 };

int main(int count, char **arguments) {
    if (count == 1) {
        int ends[2];
        if (socketpair(AF_UNIX, SOCK_SEQPACKET, 0, ends) == 0 && dup2(ends[0], NEAR) == NEAR && dup2(ends[1], FAR) == FAR)
            execl(arguments[0], arguments[0], "child", NULL);
        return 1;
    }
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        FORBID(SYS_getsockname),
        FORBID(SYS_getpeername),
        FORBID(SYS_getsockopt),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {sizeof rules / sizeof *rules, rules};
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 || prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) != 0) return 1;

    char byte = 0;
    struct iovec part = {&byte, 1};
    struct mmsghdr batch = {.msg_hdr = {.msg_iov = &part, .msg_iovlen = 1}};
    if (send(NEAR, &byte, 1, 0) != 1 || recv(FAR, &byte, 1, 0) != 1) return 1;
    if (sendmsg(NEAR, &batch.msg_hdr, 0) != 1 || recvmsg(FAR, &batch.msg_hdr, 0) != 1) return 1;
    if (sendmmsg(NEAR, &batch, 1, 0) != 1 || recvmmsg(FAR, &batch, 1, 0, NULL) != 1) return 1;
    if (shutdown(NEAR, SHUT_RDWR) != 0) return 1;
    puts("survived");
}
