//go:build dpdk

// When its peer leaves, net_memif marks itself disconnected and at once unmaps
// the shared rings, on EAL's interrupt thread. A burst that is under way then
// faults, and the driver has no callback to prevent it. So munmap is wrapped:
// on that one thread, it first lets every step that has begun come to its end.

#include <semaphore.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <rte_alarm.h>

#include "engine.h"

static __thread bool on_interrupt_thread;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct bc_engine *engines;

static void mark_thread(void *unused __rte_unused)
{
	on_interrupt_thread = true;
}

struct call {
	void (*action)(void *), *argument;
	sem_t done;
};

static void run_call(void *pending)
{
	struct call *call = pending;
	call->action(call->argument);
	sem_post(&call->done);
}

// Runs an action on the interrupt thread, where it cannot meet the driver's
// handling of a peer that leaves at the same moment.
void bc_guard_call(void (*action)(void *), void *argument)
{
	struct call call = {.action = action, .argument = argument};
	sem_init(&call.done, 0, 0);
	if (rte_eal_alarm_set(1, run_call, &call) != 0)
		run_call(&call);
	while (sem_wait(&call.done) != 0)
		;
	sem_destroy(&call.done);
}

void bc_guard_start(void)
{
	rte_eal_alarm_set(1, mark_thread, NULL);
}

void bc_guard_add(struct bc_engine *e)
{
	pthread_mutex_lock(&lock);
	e->next = engines;
	engines = e;
	pthread_mutex_unlock(&lock);
}

void bc_guard_remove(struct bc_engine *e)
{
	pthread_mutex_lock(&lock);
	for (struct bc_engine **link = &engines; *link != NULL; link = &(*link)->next) {
		if (*link == e) {
			*link = e->next;
			break;
		}
	}
	pthread_mutex_unlock(&lock);
}

static void await_steps(void)
{
	// The steps use no fence; this gives their stores time to show.
	usleep(100);
	pthread_mutex_lock(&lock);
	for (struct bc_engine *e = engines; e != NULL; e = e->next) {
		while (LOAD(e->tx.turn.taken))
			usleep(1);
		while (LOAD(e->rx.turn.taken))
			usleep(1);
	}
	pthread_mutex_unlock(&lock);
}

int munmap(void *address, size_t length)
{
	if (on_interrupt_thread)
		await_steps();
	return syscall(SYS_munmap, address, length);
}
