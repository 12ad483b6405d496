/* Preloaded into a process, this moves its wall clock by SHIFT_CLOCK seconds. */
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    int failed = syscall(SYS_clock_gettime, clock, time);
    if (!failed && clock == CLOCK_REALTIME)
        time->tv_sec += atoll(getenv("SHIFT_CLOCK"));
    return failed;
}
