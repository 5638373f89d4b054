//go:build dpdk

// Keeps the steps out of a driver while it changes under them.
//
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

// The steps take their turns without a memory fence, to stay cheap. This gives
// the store of one that has just begun time to show.
static void let_stores_land(void)
{
	usleep(100);
}

static void await_steps(struct bc_engine *e)
{
	for (struct queue *q = e->queues; q < e->queues + e->queue_count; q++) {
		while (LOAD(q->tx.turn.taken))
			usleep(1);
		while (LOAD(q->rx.turn.taken))
			usleep(1);
	}
}

// For BC_OFFLINE, it returns once no step is in the driver.
void bc_set_link(struct bc_engine *e, uint32_t link)
{
	__atomic_store_n(&e->panel.link, link, __ATOMIC_SEQ_CST);
	if (link == BC_OFFLINE) {
		let_stores_land();
		await_steps(e);
	}
}

int munmap(void *address, size_t length)
{
	if (on_interrupt_thread) {
		let_stores_land();
		pthread_mutex_lock(&lock);
		for (struct bc_engine *e = engines; e != NULL; e = e->next) {
			await_steps(e);
			if (e->queue_count > 1) {
				bc_forget_queues(e);
				await_steps(e); // one may have read the old number
			}
		}
		pthread_mutex_unlock(&lock);
	}
	return syscall(SYS_munmap, address, length);
}
