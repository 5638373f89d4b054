//go:build dpdk

// Starts DPDK's environment abstraction layer and keeps its talk off standard output.

#include <string.h>

#include <rte_dev.h>
#include <rte_eth_ring.h>
#include <rte_log.h>

#include "engine.h"

static pthread_mutex_t log_lock = PTHREAD_MUTEX_INITIALIZER;
static char log_text[4096];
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

int bc_eal_init(int argc, char **argv, bool verbose)
{
	FILE *log = verbose ? stderr : fopencookie(NULL, "w", (cookie_io_functions_t){.write = keep_log});
	if (log == NULL)
		return -errno;
	setvbuf(log, NULL, _IOLBF, 0);
	rte_openlog_stream(log);
	stdout = log; // EAL prints its usage there

	// EAL makes the caller its main lcore and pins it, but the thread is Go's.
	cpu_set_t cpus;
	sched_getaffinity(0, sizeof cpus, &cpus);
	int error = rte_eal_init(argc, argv) < 0 ? -(rte_errno ? rte_errno : EINVAL) : 0;
	sched_setaffinity(0, sizeof cpus, &cpus);
	RTE_PER_LCORE(_lcore_id) = LCORE_ID_ANY;
	if (error == 0)
		bc_guard_start();
	return error;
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

const char *bc_strerror(int code)
{
	return rte_strerror(code);
}
