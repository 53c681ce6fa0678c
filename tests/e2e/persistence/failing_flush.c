/* Preloaded into a server: flushes fail while its directory has a file named "failing". */
#include <errno.h>
#include <unistd.h>

int fdatasync(int fd) {
    if (access("failing", F_OK) != 0) return fsync(fd);
    errno = EIO;
    return -1;
}
