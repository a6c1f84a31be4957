/* A pool of threads. How work is cut into parts is the caller's choice, so the bits of a result do
   not depend on who runs which part, or on whether any thread could be started. */

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <time.h>

#include "kernels.h"

/* The next pass usually follows within this time, and waking a sleeper can cost as much as a pass.
 */
static const double WATCH_SECONDS = 5e-3;

static struct {
    pthread_mutex_t owner, lock;
    pthread_cond_t posted;
    int workers;
    Task *task;
    void *job;
    int parts;
    atomic_int unclaimed, unfinished, wanted;
} pool = {.owner = PTHREAD_MUTEX_INITIALIZER,
          .lock = PTHREAD_MUTEX_INITIALIZER,
          .posted = PTHREAD_COND_INITIALIZER};

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

/* The job cannot change while a part that was claimed is unfinished. */
static void take_parts(void) {
    for (int left; (left = atomic_load(&pool.unclaimed)) > 0;)
        if (atomic_compare_exchange_weak(&pool.unclaimed, &left, left - 1)) {
            pool.task(pool.job, pool.parts - left, pool.parts);
            atomic_fetch_sub(&pool.unfinished, 1);
        }
}

/* A few microseconds, in which a thread on the same core keeps its full speed. */
static void relax(void) {
    for (int k = 0; k < 64; k++) {
#if defined(__x86_64__)
        __builtin_ia32_pause();
#elif defined(__aarch64__)
        __asm__ volatile("isb");
#endif
    }
}

/* Now and then the core is offered to others, in case there are more threads than cores. */
static void wait_a_little(int round) { round % 32 == 31 ? (void)sched_yield() : relax(); }

static int is_needed(int rank) {
    return atomic_load(&pool.unclaimed) > 0 && rank < atomic_load(&pool.wanted);
}

static void *work(void *argument) {
    for (int rank = (int)(intptr_t)argument;;) {
        const double until = now() + WATCH_SECONDS;
        for (int round = 0; !is_needed(rank) && now() < until; round++)
            wait_a_little(round);
        if (!is_needed(rank)) {
            pthread_mutex_lock(&pool.lock);
            while (!is_needed(rank))
                pthread_cond_wait(&pool.posted, &pool.lock);
            pthread_mutex_unlock(&pool.lock);
        }
        take_parts();
    }
    return NULL;
}

/* A child of fork has none of the workers, and their locks may have been held. */
static void forget_workers(void) {
    pthread_mutex_init(&pool.owner, NULL);
    pthread_mutex_init(&pool.lock, NULL);
    pthread_cond_init(&pool.posted, NULL);
    pool.workers = 0;
    atomic_store(&pool.unclaimed, 0);
}

__attribute__((constructor)) static void prepare_for_forks(void) {
    pthread_atfork(NULL, NULL, forget_workers);
}

static void hire(int wanted) {
    if (pool.workers >= wanted)
        return;
    sigset_t all, before; /* signals are Python's to handle */
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    for (pthread_t thread; pool.workers < wanted; pool.workers++) {
        if (pthread_create(&thread, NULL, work, (void *)(intptr_t)pool.workers))
            break;
        pthread_detach(thread);
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

void in_parts(Task *task, void *job, int parts) {
    if (parts == 1 || pthread_mutex_trylock(&pool.owner)) { /* another caller has the cores */
        for (int part = 0; part < parts; part++)
            task(job, part, parts);
        return;
    }
    hire(parts - 1);
    pool.task = task, pool.job = job, pool.parts = parts;
    atomic_store(&pool.wanted, parts - 1);
    atomic_store(&pool.unfinished, parts);
    atomic_store(&pool.unclaimed, parts);
    pthread_mutex_lock(&pool.lock);
    pthread_cond_broadcast(&pool.posted);
    pthread_mutex_unlock(&pool.lock);
    take_parts();
    for (int round = 0; atomic_load(&pool.unfinished); round = (round + 1) % 32)
        wait_a_little(round);
    pthread_mutex_unlock(&pool.owner);
}
