/* Preloaded into an mpiexec whose ranks all share a host, so that it listens on loopback alone.
 *
 * MPICH's and Open MPI's launchers bind to all addresses, and have no setting for that. What
 * connects to them is not authenticated. This is no Python module; setup.py only builds it as one.
 */
#ifdef __linux__
#define _GNU_SOURCE
#include <netinet/in.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

/* glibc's own header gives `bind` a union for its address, so this takes only the symbol's name. */
int bind_on_loopback(int socket, const struct sockaddr *address, socklen_t size) __asm__("bind");

int bind_on_loopback(int socket, const struct sockaddr *address, socklen_t size) {
    union {
        struct sockaddr_in four;
        struct sockaddr_in6 six;
    } own;
    if (address && address->sa_family == AF_INET && size == sizeof own.four) {
        memcpy(&own, address, size);
        if (own.four.sin_addr.s_addr == htonl(INADDR_ANY))
            own.four.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
        address = (struct sockaddr *)&own;
    } else if (address && address->sa_family == AF_INET6 && size == sizeof own.six) {
        memcpy(&own, address, size);
        if (IN6_IS_ADDR_UNSPECIFIED(&own.six.sin6_addr)) own.six.sin6_addr = in6addr_loopback;
        address = (struct sockaddr *)&own;
    }
    return (int)syscall(SYS_bind, socket, address, size);
}
#endif
