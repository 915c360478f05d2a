// Preloaded into a peer, this gives it the disk and the wall clock that `Machine` asks for.
//
// NETSIM_FOLDER is the canonical path of the peer's folder. Files elsewhere are left alone.
// NETSIM_DISK and NETSIM_CLOCK each name a symbolic link whose target is the present setting.
// A link is replaced atomically, and is read in one call that needs no descriptor.

// With these, the headers would rename or inline the very functions that are defined here.
#undef _FILE_OFFSET_BITS
#undef _FORTIFY_SOURCE
#define _GNU_SOURCE

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

enum { SETTING_SIZE = 48, POLL_MICROS = 20000 };

// The C library's own function of this name, looked up once.
#define REAL(name)                                                                                 \
    ({                                                                                             \
        static void *_Atomic found;                                                                \
        if (!found) found = dlsym(RTLD_NEXT, #name);                                               \
        (__typeof__(&name))found;                                                                  \
    })

static int fail(int error) {
    errno = error;
    return -1;
}

// Reads a link's target, or "" if there is none. The caller's errno is kept.
static void read_link(const char *link, char *target, size_t size) {
    int saved = errno;
    ssize_t length = link ? readlink(link, target, size - 1) : 0;
    target[length < 0 ? 0 : length] = '\0';
    errno = saved;
}

static bool disk_is(const char *state) {
    char setting[SETTING_SIZE];
    read_link(getenv("NETSIM_DISK"), setting, sizeof setting);
    return strcmp(setting, state) == 0;
}

static bool is_in_folder(const char *canonical) {
    const char *folder = getenv("NETSIM_FOLDER");
    if (!folder) return false;
    size_t length = strlen(folder);
    return strncmp(canonical, folder, length) == 0 &&
           (canonical[length] == '/' || canonical[length] == '\0');
}

static bool is_open_in_folder(int fd) {
    char link[32];
    char path[PATH_MAX];
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    read_link(link, path, sizeof path);
    return is_in_folder(path);
}

// The entry itself may not exist yet, so it is the directory above it that is resolved.
static bool is_named_in_folder(int directory, const char *name) {
    char path[PATH_MAX];
    char parent[PATH_MAX];
    int length;
    if (name[0] == '/') {
        length = snprintf(path, sizeof path, "/%s", name);
    } else if (directory == AT_FDCWD) {
        length = snprintf(path, sizeof path, "./%s", name);
    } else {
        length = snprintf(path, sizeof path, "/proc/self/fd/%d/%s", directory, name);
    }
    char *last_slash = strrchr(path, '/');
    if (length >= PATH_MAX || !last_slash) return false;
    *last_slash = '\0';
    return realpath(path, parent) && is_in_folder(parent);
}

static bool refuses_fd(int fd) { return disk_is("read-only") && is_open_in_folder(fd); }

static bool refuses_name(int directory, const char *name) {
    return disk_is("read-only") && is_named_in_folder(directory, name);
}

static bool refuses_open(int directory, const char *name, int flags) {
    bool changes = (flags & O_ACCMODE) != O_RDONLY || (flags & (O_CREAT | O_TRUNC));
    return changes && refuses_name(directory, name);
}

// As on a real disk, a directory that exists gives EEXIST, which callers take for success.
static bool refuses_mkdir(int directory, const char *name) {
    return refuses_name(directory, name) && faccessat(directory, name, F_OK, 0) != 0;
}

static void sleep_micros(long long micros) {
    struct timespec left = {.tv_sec = micros / 1000000, .tv_nsec = micros % 1000000 * 1000};
    while (nanosleep(&left, &left) != 0 && errno == EINTR) {}
}

// Waits as long as the disk would take to sync. Gives the error to report, or 0.
static int sync_error(int fd) {
    static const char slow[] = "slow ";
    char setting[SETTING_SIZE];
    if (disk_is("healthy") || !is_open_in_folder(fd)) return 0;
    for (;;) {
        read_link(getenv("NETSIM_DISK"), setting, sizeof setting);
        if (strcmp(setting, "hung") != 0) break;
        sleep_micros(POLL_MICROS);
    }
    if (strcmp(setting, "failing") == 0) return EIO;
    if (strcmp(setting, "read-only") == 0) return EROFS;
    if (strncmp(setting, slow, strlen(slow)) == 0) {
        sleep_micros(strtoll(setting + strlen(slow), NULL, 10));
    }
    return 0;
}

int fsync(int fd) {
    int error = sync_error(fd);
    return error ? fail(error) : REAL(fsync)(fd);
}

int fdatasync(int fd) {
    int error = sync_error(fd);
    return error ? fail(error) : REAL(fdatasync)(fd);
}

// Defines a function that fails with EROFS when `refused` holds, and is otherwise the real one.
#define GUARD(type, name, parameters, arguments, refused)                                          \
    type name parameters { return (refused) ? fail(EROFS) : REAL(name) arguments; }

GUARD(ssize_t, write, (int fd, const void *bytes, size_t size), (fd, bytes, size), refuses_fd(fd))
GUARD(ssize_t, writev, (int fd, const struct iovec *parts, int count), (fd, parts, count),
      refuses_fd(fd))
GUARD(ssize_t, pwrite, (int fd, const void *bytes, size_t size, off_t at), (fd, bytes, size, at),
      refuses_fd(fd))
GUARD(ssize_t, pwrite64, (int fd, const void *bytes, size_t size, off64_t at),
      (fd, bytes, size, at), refuses_fd(fd))
GUARD(int, ftruncate, (int fd, off_t size), (fd, size), refuses_fd(fd))
GUARD(int, ftruncate64, (int fd, off64_t size), (fd, size), refuses_fd(fd))
GUARD(int, fchmod, (int fd, mode_t mode), (fd, mode), refuses_fd(fd))
GUARD(int, chmod, (const char *name, mode_t mode), (name, mode), refuses_name(AT_FDCWD, name))
GUARD(int, mkdir, (const char *name, mode_t mode), (name, mode), refuses_mkdir(AT_FDCWD, name))
GUARD(int, mkdirat, (int directory, const char *name, mode_t mode), (directory, name, mode),
      refuses_mkdir(directory, name))
GUARD(int, rmdir, (const char *name), (name), refuses_name(AT_FDCWD, name))
GUARD(int, unlink, (const char *name), (name), refuses_name(AT_FDCWD, name))
GUARD(int, unlinkat, (int directory, const char *name, int flags), (directory, name, flags),
      refuses_name(directory, name))
GUARD(int, rename, (const char *from, const char *to), (from, to),
      refuses_name(AT_FDCWD, from) || refuses_name(AT_FDCWD, to))
GUARD(int, renameat, (int source, const char *from, int target, const char *to),
      (source, from, target, to), refuses_name(source, from) || refuses_name(target, to))
GUARD(int, linkat, (int source, const char *from, int target, const char *to, int flags),
      (source, from, target, to, flags), refuses_name(target, to))

// The mode is passed only when the call can create a file.
#define MODE_AFTER(flags)                                                                          \
    ({                                                                                             \
        va_list rest;                                                                              \
        va_start(rest, flags);                                                                     \
        bool creates = (flags & O_CREAT) || (flags & O_TMPFILE) == O_TMPFILE;                      \
        mode_t mode = creates ? va_arg(rest, mode_t) : 0;                                          \
        va_end(rest);                                                                              \
        mode;                                                                                      \
    })

GUARD(int, open, (const char *name, int flags, ...), (name, flags, MODE_AFTER(flags)),
      refuses_open(AT_FDCWD, name, flags))
GUARD(int, open64, (const char *name, int flags, ...), (name, flags, MODE_AFTER(flags)),
      refuses_open(AT_FDCWD, name, flags))
GUARD(int, openat, (int directory, const char *name, int flags, ...),
      (directory, name, flags, MODE_AFTER(flags)), refuses_open(directory, name, flags))
GUARD(int, openat64, (int directory, const char *name, int flags, ...),
      (directory, name, flags, MODE_AFTER(flags)), refuses_open(directory, name, flags))

int clock_gettime(clockid_t clock, struct timespec *now) {
    int result = REAL(clock_gettime)(clock, now);
    if (result == 0 && (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE)) {
        char setting[SETTING_SIZE];
        read_link(getenv("NETSIM_CLOCK"), setting, sizeof setting);
        long long offset = strtoll(setting, NULL, 10);
        // Linux cannot set its clock before 1970, so a longer step back stops there.
        if (offset < -now->tv_sec) offset = -now->tv_sec;
        if (__builtin_add_overflow(now->tv_sec, offset, &now->tv_sec)) return fail(EOVERFLOW);
    }
    return result;
}
