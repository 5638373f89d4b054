//go:build dpdk

// Starts DPDK's environment abstraction layer and keeps its talk off standard output.

#include <semaphore.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <rte_dev.h>
#include <rte_eth_ring.h>
#include <rte_log.h>
#include <rte_version.h>
#ifdef RTE_LIB_TIMER
#include <rte_timer.h>
#endif

#include "engine.h"

static pthread_mutex_t log_lock = PTHREAD_MUTEX_INITIALIZER;
static char log_text[16384];
static size_t log_length;

static ssize_t keep_log(void *cookie __rte_unused, const char *text, size_t length)
{
	pthread_mutex_lock(&log_lock);
	size_t kept = RTE_MIN(length, sizeof log_text - log_length);
	memcpy(log_text + log_length, text, kept);
	log_length += kept;
	pthread_mutex_unlock(&log_lock);
	return length;
}

// Takes what has been logged since the last call.
void bc_eal_log(char *text, int size)
{
	pthread_mutex_lock(&log_lock);
	snprintf(text, size, "%.*s", (int)log_length, log_text);
	log_length = 0;
	pthread_mutex_unlock(&log_lock);
}

// EAL starts on a thread of its own, for two reasons. It pins its caller to a
// core. And from 25.11 it calls exit() on a bad argument, which must become an
// error like any other: that thread is then left asleep inside exit().
static struct {
	int argc, error;
	char **argv;
	sem_t ended;
} start;
static __thread bool starting;

static void catch_exit(void)
{
	if (!starting)
		return;
	start.error = -EINVAL;
	sem_post(&start.ended);
	for (;;)
		pause();
}

static void *run_start(void *unused __rte_unused)
{
	starting = true;
	if (rte_eal_init(start.argc, start.argv) < 0)
		start.error = -(rte_errno ? rte_errno : EINVAL);
	sem_post(&start.ended);
	return NULL;
}

int bc_eal_init(int argc, char **argv, bool verbose)
{
	FILE *log = verbose ? stderr : fopencookie(NULL, "w", (cookie_io_functions_t){.write = keep_log});
	if (log == NULL)
		return -errno;
	setvbuf(log, NULL, _IOLBF, 0);
	rte_openlog_stream(log);
	// EAL prints its usage to the one and some complaints to the other.
	FILE *errors = stderr;
	stdout = stderr = log;

	start.argc = argc;
	start.argv = argv;
	sem_init(&start.ended, 0, 0);
	atexit(catch_exit);
	pthread_t thread;
	int error = -pthread_create(&thread, NULL, run_start, NULL);
	if (error == 0) {
		pthread_detach(thread);
		while (sem_wait(&start.ended) != 0)
			;
		error = start.error;
	}
	stderr = errors;
	if (error == 0)
		bc_guard_start();
	return error;
}

// Lists the CPUs of EAL's lcores, the main one's first.
int bc_eal_cpus(int *cpus, int size)
{
	int count = 0;
	for (unsigned i = 0; i < RTE_MAX_LCORE && count < size; i++) {
		unsigned lcore = (rte_get_main_lcore() + i) % RTE_MAX_LCORE;
		if (!rte_lcore_is_enabled(lcore))
			continue;
		rte_cpuset_t set = rte_lcore_cpuset(lcore);
		for (int cpu = 0; cpu < CPU_SETSIZE && count < size; cpu++)
			if (CPU_ISSET(cpu, &set))
				cpus[count++] = cpu;
	}
	return count;
}

int bc_eal_ports(uint16_t *ids, int size)
{
	int count = 0;
	uint16_t id;
	RTE_ETH_FOREACH_DEV(id)
		if (count < size)
			ids[count++] = id;
	return count;
}

int bc_eal_attach(const char *devargs)
{
	return rte_dev_probe(devargs);
}

// Makes two net_ring ports, each of which receives what the other sends.
int bc_eal_cable(uint16_t ids[2])
{
	static unsigned serial;
	struct rte_ring *rings[2];
	char names[2][RTE_RING_NAMESIZE];
	for (int i = 0; i < 2; i++) {
		snprintf(names[i], sizeof names[i], "cable%u", serial++);
		rings[i] = rte_ring_create(names[i], 1024, SOCKET_ID_ANY, RING_F_SP_ENQ | RING_F_SC_DEQ);
		if (rings[i] == NULL)
			return -rte_errno;
	}
	for (int i = 0; i < 2; i++) {
		int id = rte_eth_from_rings(names[i], &rings[i], 1, &rings[1 - i], 1, 0);
		if (id < 0)
			return -rte_errno;
		ids[i] = id;
	}
	return 0;
}

// Runs the timers that drivers have set. DPDK hands each to one of its lcores,
// which we leave asleep, so this takes the part of each in turn.
void bc_eal_run_timers(void)
{
#ifdef RTE_LIB_TIMER
	static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
	unsigned lcore;
	pthread_mutex_lock(&lock);
	RTE_LCORE_FOREACH(lcore) {
		RTE_PER_LCORE(_lcore_id) = lcore;
		rte_timer_manage();
	}
	RTE_PER_LCORE(_lcore_id) = LCORE_ID_ANY;
	pthread_mutex_unlock(&lock);
#endif
}

const char *bc_eal_version(void)
{
	return rte_version();
}

const char *bc_strerror(int code)
{
	return rte_strerror(code);
}
