//go:build dpdk

// The TX step: keeps the workers in buffers, hands the device what the byte
// clock has staged, and reports when each frame left.

#include <string.h>

#include "engine.h"

enum {
	BURSTS_PER_STEP = 8,
	// On a port without a wire, a timed frame this late counts as an underrun.
	LATE_NANOS = 250 * 1000,
	// A device that takes nothing for this long has hung, and its frames are dropped.
	STUCK_NANOS = 500 * 1000 * 1000,
	SAMPLE_NANOS = 50 * 1000,
};

// Tops up a lane's ring of empty buffers.
static void restock(struct bc_engine *e, struct bc_lane *lane)
{
	enum { LOT = BC_BURST / 2 };
	uint32_t head = lane->spare_ends.head;
	while (head - LOAD(lane->spare_ends.tail) + LOT <= e->plan.spares) {
		struct rte_mbuf *lot[LOT];
		if (rte_pktmbuf_alloc_bulk(e->tx_pool, lot, LOT) != 0)
			return;
		for (unsigned i = 0; i < LOT; i++)
			lane->spare[head++ % BC_SPARES] = (struct bc_spare){(uintptr_t)lot[i], rte_pktmbuf_mtod(lot[i], uint8_t *)};
		STORE(lane->spare_ends.head, head);
	}
}

// Writes a frame's departure into its slot, for the worker to read.
static inline void report(struct bc_engine *e, const struct staged *s, int64_t now, bool dropped)
{
	struct bc_out *frame = &s->lane->out[s->lane->out_sent++ % BC_RING];
	if (e->plan.lead == 0 && (frame->flags & BC_TIMED) && bc_uses_fillers(e)) {
		// One stall is one underrun, however many frames it delays.
		int64_t late = now - s->wire_time;
		if (late > LATE_NANOS && !e->tx.catching_up) {
			COUNT(e->panel.underruns, 1);
			frame->flags |= BC_SPOILED;
			e->tx.catching_up = true;
		} else if (late < LATE_NANOS / 2 && !(frame->flags & BC_SPOILED)) {
			e->tx.catching_up = false;
		}
	}
	if (dropped)
		frame->flags |= BC_SPOILED;
	frame->at = e->plan.lead > 0 ? RTE_MAX(s->wire_time, now) : now;
}

// Takes the first n frames off the stage, and returns how many were real.
static unsigned retire(struct bc_engine *e, unsigned n, int64_t now, bool dropped)
{
	struct tx *tx = &e->tx;
	unsigned real = 0;
	for (unsigned i = 0; i < n; i++) {
		if (tx->staged[i].lane != NULL) {
			report(e, &tx->staged[i], now, dropped);
			real++;
		}
		if (e->plan.follow == BC_FOLLOW_DESCRIPTORS && !dropped)
			tx->wire_times[tx->accepted++ % MAX_DESCRIPTORS] = tx->staged[i].wire_time;
	}
	if (!dropped) {
		COUNT(e->panel.fillers, n - real);
		STORE(e->panel.busy_period, tx->clock.restarts);
		STORE(e->panel.fed_until, tx->staged[n - 1].wire_time);
	}
	if (real > 0)
		for (unsigned i = 0; i < e->plan.lanes; i++)
			STORE(e->lanes[i].out_ends.tail, e->lanes[i].out_sent);

	tx->count -= n;
	if (tx->count > 0) {
		memmove(tx->burst, tx->burst + n, tx->count * sizeof tx->burst[0]);
		memmove(tx->staged, tx->staged + n, tx->count * sizeof tx->staged[0]);
	}
	return real;
}

// Drops all that is staged, adds its real frames to a counter, and stops filling.
static void discard(struct bc_engine *e, int64_t now, uint64_t *drops)
{
	struct tx *tx = &e->tx;
	for (unsigned i = 0; i < tx->count; i++)
		COUNT(*drops, tx->staged[i].lane != NULL);
	rte_pktmbuf_free_bulk(tx->burst, tx->count);
	retire(e, tx->count, now, true);
	tx->fill_until = 0;
	tx->clock.restarts++;
}

// Counts the frames that the NIC has yet to send, where the driver reports
// that many offsets as full, starting from zero.
static unsigned unsent(const struct bc_engine *e)
{
	unsigned low = 0, high = e->setup.tx_descriptors;
	while (low < high) {
		unsigned middle = (low + high) / 2;
		if (rte_eth_tx_descriptor_status(e->id, 0, middle) == RTE_ETH_TX_DESC_FULL)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

// Measures how far the NIC trails the byte clock: by how long ago its oldest
// unsent frame was due.
static void sample_descriptors(struct bc_engine *e, int64_t now)
{
	struct tx *tx = &e->tx;
	if (now < tx->next_sample || now >= tx->fill_until || tx->idled)
		return;
	tx->next_sample = now + SAMPLE_NANOS;
	unsigned waiting = unsent(e);
	if (waiting == 0 || waiting == e->setup.tx_descriptors || waiting > tx->accepted)
		return;
	int64_t lag = now - tx->wire_times[(tx->accepted - waiting) % MAX_DESCRIPTORS];
	if (lag < LOAD(e->panel.least_lag))
		STORE(e->panel.least_lag, lag);
}

static inline void apply_trim(struct bc_engine *e)
{
	int64_t trim = LOAD(e->panel.trim);
	if (trim != e->tx.trim) {
		e->tx.trim = trim;
		bc_clock_set_rate(&e->tx.clock, e->plan.nanos_per_byte * (1 + trim * 1e-9));
	}
}

// Without a link, a NIC may take frames and lose them, so it is not offered any.
// A memif's new peer talks at once, before Go has noticed it, and is cheap to ask about.
static inline bool has_link(struct bc_engine *e)
{
	uint32_t link = LOAD(e->panel.link), megabits;
	return link == BC_LINK_UP || (link == BC_LINK_DOWN && e->setup.memif && bc_device_link(e, &megabits));
}

unsigned bc_tx_step(struct bc_engine *e)
{
	struct tx *tx = &e->tx;
	const bool linked = has_link(e);
	unsigned real = 0;
	apply_trim(e);
	for (unsigned round = 0; round < BURSTS_PER_STEP; round++) {
		int64_t now = bc_now(e);
		if (e->plan.follow == BC_FOLLOW_DESCRIPTORS && linked)
			sample_descriptors(e, now);
		bc_schedule(e, now);
		if (tx->count == 0)
			break;
		unsigned taken = linked ? rte_eth_tx_burst(e->id, 0, tx->burst, tx->count) : 0;
		if (taken > 0) {
			tx->refused_since = 0;
			real += retire(e, taken, now, false);
		} else if (!linked) {
			tx->refused_since = 0;
			discard(e, now, &e->panel.link_down_drops);
		} else if (tx->refused_since == 0) {
			tx->refused_since = now;
		} else if (now - tx->refused_since > STUCK_NANOS) {
			discard(e, now, &e->panel.stuck_drops);
		}
		if (taken < BC_BURST)
			break;
	}
	for (unsigned i = 0; i < e->plan.lanes; i++)
		restock(e, &e->lanes[i]);
	return real;
}
