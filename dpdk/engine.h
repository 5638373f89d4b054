// The state of one device and its loops, private to C.
#pragma once

#include <pthread.h>

#include <rte_cycles.h>
#include <rte_ethdev.h>
#include <rte_mbuf.h>

#include "shared.h"

#define LOAD(x) __atomic_load_n(&(x), __ATOMIC_ACQUIRE)
#define STORE(x, v) __atomic_store_n(&(x), (v), __ATOMIC_RELEASE)
#define COUNT(x, n) ((n) != 0 ? (void)__atomic_fetch_add(&(x), (n), __ATOMIC_RELAXED) : (void)0)

enum {
	FRAME_OVERHEAD = 4 + 8 + 12, // FCS, preamble, inter-frame gap
	MIN_WIRE = 84,
	ETHER_TYPE_PAUSE = 0x8808,
	ETHER_TYPE_FILLER = 0x88b5, // IEEE 802 local experimental
	MAX_DESCRIPTORS = 4096,
	// Small frames that are dealt or sifted go to and from the device in longer
	// bursts than BC_BURST. A driver's cost for each burst matters only to them,
	// and so many large ones would not fit in the cache.
	LONG_BURST = 256,
	SMALL_FRAME = 256,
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

// Frames that the device has yet to accept. There is more than one only if they
// are of a run, and go on the wire back to back.
struct staged {
	struct bc_lane *lane; // NULL for a filler
	int64_t wire_time;    // of the first
	double spacing;       // the nanoseconds of wire that each takes
	uint16_t frames, flags;
	bool dealt;     // they are of a run
	bool ends_slot; // nothing is left of the lane's slot after them
};

// Each buffer's private area. It takes a whole cache line, so that the frame still starts on one.
struct buffer_note {
	// Its bytes from BC_HEAD up to this one are known to be zeros.
	uint64_t zeros_until;
	// For an arrival that is handed over: the queue that it belongs to, when it
	// came, and when the queue that it came on was last seen empty.
	unsigned queue;
	int64_t at, last_empty;
} __attribute__((aligned(RTE_CACHE_LINE_SIZE)));

// A loaded deck, and how far it has been dealt.
struct dealer {
	struct bc_deck deck;
	struct bc_card *cards; // with the present values of all fields but the first
	uint8_t *noise;
	unsigned burst; // how many of its frames to hand to the device at once

	// The next frame's card, flow and number, and which value each field is at.
	uint32_t card, flow, number, index[BC_MAX_FIELDS];

	// The run in hand: its frames that are left, when it began on our clock and
	// the NIC's, and the nanoseconds from then to the next frame.
	unsigned left;
	int64_t start;
	uint64_t start_ticks;
	double offset;
};

struct tx {
	struct turn turn;
	struct byte_clock clock;
	int64_t fill_until;  // gaps that end before this are made of fillers
	int64_t next_due;    // when the next real frame needs the step
	int64_t refused_since; // when the device stopped taking frames, or zero
	bool idled;          // the link idled in the gap now being filled
	bool catching_up;    // a port without a wire is behind, which is one underrun
	unsigned count;      // of frames in `burst`
	unsigned records;    // in `staged`, which describes those frames in order
	unsigned filler_stock;
	uint32_t dealt;      // the lane's, before it is shown to Go
	struct rte_mbuf *burst[LONG_BURST];
	struct staged staged[LONG_BURST];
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
	uint32_t hands_to;  // a bit for each queue that it has handed frames to
	bool sifting_small; // the last burst was all sifted, and its frames were small
	struct rte_ether_addr paused_by; // who last sent a PAUSE that stops traffic
};

// One of the device's queue pairs, and the steps that drive it for some lanes.
struct queue {
	struct bc_engine *engine;
	uint16_t index;
	unsigned lane_count;
	struct bc_lane *lanes;

	// These are used only if each worker has its own queue.
	struct rte_ring *inbox;            // its lane's frames that came on other queues
	int64_t tended_at BC_ALIGNED;      // when its worker last ran the steps
	int64_t next_look;                 // when that worker next looks for neglected queues
	uint32_t neglected;                // a bit for each that it found
	uint32_t transmitting BC_ALIGNED;  // a step is in a memif's TX queue of this index

	struct tx tx BC_ALIGNED;
	struct rx rx BC_ALIGNED;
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
	struct queue *queues;
	unsigned queue_count;
	unsigned live_queues; // how many the device can use now: a memif may have fewer
	struct loop loops[2];
	bool halting, made_promiscuous;
	struct bc_engine *next; // in the list that guard.c keeps

	struct bc_panel panel;
	struct dealer dealer BC_ALIGNED; // of a raw port, which has one lane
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

static inline struct buffer_note *bc_note(struct rte_mbuf *m)
{
	return rte_mbuf_to_priv(m);
}

static inline uint32_t bc_get32(const uint8_t *at)
{
	return rte_be_to_cpu_32(*(const unaligned_uint32_t *)at);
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
unsigned bc_tx_step(struct queue *q);
unsigned bc_rx_step(struct queue *q);

// schedule.c
void bc_schedule(struct queue *q, int64_t now);
void bc_clock_set_rate(struct byte_clock *c, double nanos_per_byte);

// deck.c
bool bc_deal(struct bc_engine *e, struct bc_lane *lane, struct bc_out *run, struct rte_mbuf **frames, unsigned n);

// sift.c
unsigned bc_sift(struct bc_engine *e, struct bc_lane *lane, struct rte_mbuf **frames, unsigned count, int64_t at);

// queues.c
int bc_make_queues(struct bc_engine *e);
void bc_free_queues(struct bc_engine *e);
unsigned bc_transmit(struct queue *q, struct rte_mbuf **frames, unsigned count);
void bc_hand_over(struct queue *q, struct rte_mbuf **frames, unsigned count);
bool bc_inbox_is_full(const struct queue *q);
bool bc_is_neglected(const struct queue *q, int64_t now);
uint32_t bc_tend(struct queue *q);
void bc_hear_queues(struct bc_engine *e, const struct rte_mbuf *filler);
void bc_forget_queues(struct bc_engine *e);

// filler.c
int bc_fillers_prepare(struct bc_engine *e);
struct rte_mbuf *bc_filler(struct queue *q, unsigned wire_size);
enum frame_kind { FRAME_DATA, FRAME_FILLER, FRAME_PAUSE };
enum frame_kind bc_classify(struct rx *rx, const uint8_t *frame, unsigned length);

// checksum.c: the folded one's-complement sum, in the byte order of the data.
uint16_t bc_sum(const uint8_t *data, unsigned length, uint32_t start);

// guard.c
void bc_guard_start(void);
void bc_guard_add(struct bc_engine *e);
void bc_guard_remove(struct bc_engine *e);
void bc_guard_call(void (*action)(void *), void *argument);
