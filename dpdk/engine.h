// The state of one device and its loops, private to C.
#pragma once

#include <pthread.h>

#include <rte_cycles.h>
#include <rte_ethdev.h>
#include <rte_mbuf.h>

#include "shared.h"

#define LOAD(x) __atomic_load_n(&(x), __ATOMIC_ACQUIRE)
#define STORE(x, v) __atomic_store_n(&(x), (v), __ATOMIC_RELEASE)
#define COUNT(x, n) __atomic_store_n(&(x), (x) + (n), __ATOMIC_RELAXED)

enum {
	FRAME_OVERHEAD = 4 + 8 + 12, // FCS, preamble, inter-frame gap
	MIN_WIRE = 84,
	ETHER_TYPE_PAUSE = 0x8808,
	ETHER_TYPE_FILLER = 0x88b5, // IEEE 802 local experimental
	MAX_DESCRIPTORS = 4096,
};

// The right to run one direction's step, which one thread holds at a time.
struct turn {
	uint32_t taken;
	// The lcore id that the step goes by, whichever thread runs it.
	unsigned lcore_id;
};

// The byte clock: byte number `sent` goes on the wire at
// origin + fraction + sent * nanos_per_byte.
struct byte_clock {
	int64_t origin, sent;
	double fraction, nanos_per_byte, bytes_per_nano;
	uint64_t restarts; // after the link has idled
};

// A frame that the device has yet to accept. A filler has no lane.
struct staged {
	struct bc_lane *lane;
	int64_t wire_time;
};

struct tx {
	struct turn turn;
	struct byte_clock clock;
	int64_t fill_until;  // gaps that end before this are made of fillers
	int64_t next_due;    // when the next real frame needs the step
	int64_t refused_since; // when the device stopped taking frames, or zero
	bool idled;          // the link idled in the gap now being filled
	bool catching_up;    // a port without a wire is behind, which is one underrun
	unsigned count;      // of frames in `burst` and `staged`
	unsigned filler_stock;
	struct rte_mbuf *burst[BC_BURST];
	struct staged staged[BC_BURST];
	struct rte_mbuf *fillers[BC_BURST];

	int64_t trim; // the panel's, as last applied

	// For BC_FOLLOW_DESCRIPTORS: when each recent frame was due on the wire.
	int64_t next_sample;
	uint32_t accepted;
	int64_t wire_times[MAX_DESCRIPTORS];
};

struct rx {
	struct turn turn;
	int64_t last_stamp, last_empty;
	struct rte_ether_addr paused_by; // who last sent a PAUSE that stops traffic
};

struct loop {
	struct bc_engine *engine;
	bool transmit, receive, started;
	pthread_t thread;
};

struct bc_engine {
	struct bc_plan plan;
	struct bc_setup setup;
	uint16_t id;
	struct rte_mempool *rx_pool, *tx_pool, *filler_pool;
	int stamp_offset;
	uint64_t rx_stamp_flag, tx_stamp_flag;
	struct bc_lane *lanes;
	struct loop loops[2];
	bool halting, made_promiscuous;
	struct bc_engine *next; // in the list that guard.c keeps

	struct bc_panel panel;
	struct tx tx BC_ALIGNED;
	struct rx rx BC_ALIGNED;
};

static inline int64_t bc_now(const struct bc_engine *e)
{
	if (e->plan.emulated)
		return LOAD(e->panel.emulated_now);
	unsigned __int128 ticks = rte_rdtsc() - e->plan.tsc_origin;
	return e->plan.time_origin + (int64_t)(ticks * e->plan.tsc_scale >> 32);
}

static inline uint64_t *bc_stamp(const struct bc_engine *e, struct rte_mbuf *m)
{
	return RTE_MBUF_DYNFIELD(m, e->stamp_offset, uint64_t *);
}

static inline unsigned bc_wire_size(unsigned length)
{
	return RTE_MAX(length + FRAME_OVERHEAD, (unsigned)MIN_WIRE);
}

static inline bool bc_uses_fillers(const struct bc_engine *e)
{
	return e->plan.pacing == BC_PAUSE_FILLERS || e->plan.pacing == BC_SELF_FILLERS;
}

// The steps return how many real frames they moved.
unsigned bc_tx_step(struct bc_engine *e);
unsigned bc_rx_step(struct bc_engine *e);

// schedule.c
void bc_schedule(struct bc_engine *e, int64_t now);
void bc_clock_set_rate(struct byte_clock *c, double nanos_per_byte);

// filler.c
int bc_fillers_prepare(struct bc_engine *e);
struct rte_mbuf *bc_filler(struct bc_engine *e, unsigned wire_size);
enum frame_kind { FRAME_DATA, FRAME_FILLER, FRAME_PAUSE };
enum frame_kind bc_classify(struct rx *rx, const uint8_t *frame, unsigned length);

// checksum.c: the folded one's-complement sum, in the byte order of the data.
uint16_t bc_sum(const uint8_t *data, unsigned length, uint32_t start);

// guard.c
void bc_guard_start(void);
void bc_guard_add(struct bc_engine *e);
void bc_guard_remove(struct bc_engine *e);
void bc_guard_call(void (*action)(void *), void *argument);
