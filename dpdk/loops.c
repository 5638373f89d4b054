//go:build dpdk

// Who runs the TX and RX steps: two threads of our own (the lcores), one, or
// the workers themselves. And when a thread with nothing to do may sleep.

#include <linux/futex.h>
#include <sched.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <rte_malloc.h>
#include <rte_pause.h>

#include "engine.h"

enum {
	SPIN_NANOS = 200 * 1000,   // no sleep this soon after traffic, as more is likely
	YIELD_NANOS = 20 * 1000,   // idle this long, a spinning thread lets others run
	WAKE_NANOS = 120 * 1000,   // how late a sleep may end
	FILLING_NAP_NANOS = 50 * 1000,
	LONGEST_NAP_NANOS = 1000 * 1000,
};

// Runs a step unless another worker is in it, and never waits for that one. With
// a single possible caller there is no race, and `taken` is only for guard.c.
static inline unsigned take_turn(struct queue *q, struct turn *turn, unsigned (*step)(struct queue *))
{
	const struct bc_engine *e = q->engine;
	if (e->plan.lanes == 1 || e->plan.lcores > 0)
		__atomic_store_n(&turn->taken, 1, __ATOMIC_RELAXED);
	else if (LOAD(turn->taken) || __atomic_exchange_n(&turn->taken, 1, __ATOMIC_ACQUIRE))
		return 0;
	__atomic_signal_fence(__ATOMIC_SEQ_CST);

	// Drivers find their mempool cache by lcore id, which Go's threads lack.
	unsigned lcore = RTE_PER_LCORE(_lcore_id);
	RTE_PER_LCORE(_lcore_id) = turn->lcore_id;
	unsigned moved = step(q);
	RTE_PER_LCORE(_lcore_id) = lcore;

	STORE(turn->taken, 0);
	return moved;
}

static inline unsigned take_turns(struct queue *q, bool transmit, bool receive)
{
	unsigned moved = transmit ? take_turn(q, &q->tx.turn, bc_tx_step) : 0;
	return moved + (receive ? take_turn(q, &q->rx.turn, bc_rx_step) : 0);
}

static inline struct queue *queue_of(const struct bc_engine *e, const struct bc_lane *lane)
{
	return &e->queues[e->queue_count > 1 ? lane - e->lanes : 0];
}

// A worker's turns at its queue, and at any that another worker has left untended.
static inline unsigned work(struct queue *q, bool receive)
{
	struct bc_engine *e = q->engine;
	const uint32_t neglected = e->queue_count > 1 ? bc_tend(q) : 0;
	unsigned moved = take_turns(q, true, receive);
	for (uint32_t left = receive ? neglected : 0; left != 0; left &= left - 1)
		moved += take_turns(&e->queues[__builtin_ctz(left)], true, true);
	return moved;
}

void bc_step(struct bc_engine *e, struct bc_lane *lane, bool receive)
{
	work(queue_of(e, lane), receive);
}

// A NIC is polled without a break, or its arrival times would be coarse. So is
// a kernel shaper while it is fed fillers: its timer fires on this core, and
// is late if the core sleeps or is in a system call.
static bool must_spin(const struct queue *q, int64_t now)
{
	const struct bc_plan *plan = &q->engine->plan;
	return !plan->software || (plan->lead > 0 && now < LOAD(q->tx.fill_until));
}

// How long a thread with nothing to do may sleep. Devices do not interrupt, so
// the nap grows with the idle time and stays a small share of it.
static int64_t nap_length(const struct queue *q, bool transmit, int64_t now, int64_t idle, int64_t until)
{
	if (must_spin(q, now) || idle < SPIN_NANOS)
		return 0;
	int64_t nap = RTE_MIN(idle / 8, (int64_t)LONGEST_NAP_NANOS);
	if (transmit) {
		until = RTE_MIN(until, LOAD(q->tx.next_due));
		if (now < LOAD(q->tx.fill_until))
			nap = RTE_MIN(nap, (int64_t)FILLING_NAP_NANOS);
	}
	return until < now ? 0 : RTE_MIN(nap, until - now - WAKE_NANOS);
}

// Passes a moment of idleness: asleep on the bell if it may, else spinning.
static void rest(const struct queue *q, bool transmit, uint32_t *bell, int64_t now, int64_t idle, int64_t until)
{
	int64_t nap = nap_length(q, transmit, now, idle, until);
	uint32_t state = BC_SILENT;
	if (nap > 0) {
		if (!__atomic_compare_exchange_n(bell, &state, BC_SLEEPING, false, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST))
			return;
		syscall(SYS_futex, bell, FUTEX_WAIT_PRIVATE, BC_SLEEPING, &(struct timespec){0, nap});
		state = BC_SLEEPING;
		__atomic_compare_exchange_n(bell, &state, BC_SILENT, false, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST);
	} else if (!must_spin(q, now) && idle > YIELD_NANOS) {
		sched_yield(); // the peer may be waiting for this very core
	} else {
		rte_pause();
	}
}

// Waits for the time in `w`, an arrival, room to send or the bell. With no
// lcores it runs the steps meanwhile, so that queued frames leave on time.
void bc_wait(struct bc_engine *e, struct bc_lane *lane, struct bc_waiter *w)
{
	struct queue *q = queue_of(e, lane);
	const bool steps = e->plan.lcores == 0;
	int64_t now = bc_now(e);
	// A worker that waits for room may hold overdue frames, so it promises nothing.
	if (!w->wants_room)
		STORE(lane->idle_until, w->until);
	for (;;) {
		if (steps && work(q, true) > 0)
			w->last_busy = now;
		now = bc_now(e);
		if (LOAD(w->bell) == BC_RUNG) {
			__atomic_exchange_n(&w->bell, BC_SILENT, __ATOMIC_SEQ_CST);
			break;
		}
		if (now >= w->until || e->plan.emulated || LOAD(lane->in_ends.head) != w->in_seen)
			break;
		if (LOAD(lane->mark_ends.head) != w->marks_seen)
			break;
		if (w->wants_room && (int32_t)(LOAD(lane->out_ends.tail) - w->room_at) >= 0 &&
		    LOAD(lane->spare_ends.head) != lane->spare_ends.tail)
			break;
		rest(q, steps, &w->bell, now, now - w->last_busy, w->until);
	}
	STORE(lane->idle_until, RTE_MIN(lane->idle_until, now));
}

static void *run_loop(void *argument)
{
	const struct loop *loop = argument;
	struct bc_engine *e = loop->engine;
	struct queue *q = e->queues; // loops drive a device with only one
	// Workers ring only for TX. Nothing announces an arrival.
	uint32_t no_bell = BC_SILENT, *bell = loop->transmit ? &e->panel.tx_bell : &no_bell;
	int64_t last_busy = bc_now(e);
	while (!LOAD(e->halting)) {
		unsigned moved = take_turns(q, loop->transmit, loop->receive);
		if (!e->plan.software)
			continue;
		int64_t now = bc_now(e);
		if (LOAD(*bell) == BC_RUNG) {
			STORE(*bell, BC_SILENT);
			moved++;
		}
		if (moved > 0)
			last_busy = now;
		else
			rest(q, loop->transmit, bell, now, now - last_busy, INT64_MAX);
	}
	return NULL;
}

// With a negative `cpu`, the kernel places the loop.
static int launch(struct loop *loop, int cpu)
{
	pthread_attr_t attributes;
	pthread_attr_init(&attributes);
	if (cpu >= 0) {
		cpu_set_t set;
		CPU_ZERO(&set);
		CPU_SET(cpu, &set);
		pthread_attr_setaffinity_np(&attributes, sizeof set, &set);
	}
	int error = pthread_create(&loop->thread, &attributes, run_loop, loop);
	pthread_attr_destroy(&attributes);
	if (error != 0)
		return -error;
	loop->started = true;
	pthread_setname_np(loop->thread, !loop->transmit ? "byteclock-rx" : loop->receive ? "byteclock-txrx" : "byteclock-tx");
	return 0;
}

// The plan may be changed until bc_run.
int bc_adopt_plan(struct bc_engine *e, const struct bc_plan *plan)
{
	e->plan = *plan;
	return bc_uses_fillers(e) ? bc_fillers_prepare(e) : 0;
}

int bc_run(struct bc_engine *e, const int cpus[2])
{
	const struct bc_plan *plan = &e->plan;
	e->lanes = rte_zmalloc_socket("bc_lanes", plan->lanes * sizeof *e->lanes, 128, rte_eth_dev_socket_id(e->id));
	int error = e->lanes == NULL ? -ENOMEM : bc_make_queues(e);
	if (error != 0)
		return error;

	if (plan->emulated) // a cable hands the mbuf itself over, so the time to send becomes the stamp
		e->tx_stamp_flag = e->rx_stamp_flag;
	e->panel.least_lag = INT64_MAX;
	bc_guard_add(e);
	for (unsigned i = 0; i < e->queue_count; i++)
		take_turns(&e->queues[i], true, false); // gives the lanes their first buffers

	for (int i = 0; i < plan->lcores && error == 0; i++) {
		e->loops[i] = (struct loop){.engine = e, .transmit = i == 0, .receive = i == plan->lcores - 1};
		error = launch(&e->loops[i], cpus[i]);
	}
	return error;
}

void bc_halt(struct bc_engine *e)
{
	STORE(e->halting, true);
	for (struct loop *loop = e->loops; loop < e->loops + RTE_DIM(e->loops) && loop->started; loop++) {
		pthread_join(loop->thread, NULL);
		loop->started = false;
	}
	bc_guard_remove(e);
}

struct bc_lane *bc_lane(struct bc_engine *e, int index)
{
	return &e->lanes[index];
}

struct bc_panel *bc_panel(struct bc_engine *e)
{
	return &e->panel;
}
