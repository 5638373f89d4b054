//go:build dpdk

// The TX step: keeps the workers in buffers, hands the device what the byte
// clock has staged, and reports when each frame left.

#include <string.h>

#include "engine.h"

enum {
	BURSTS_PER_STEP = 8,
	// On a port without a wire, a timed frame this late counts as an underrun.
	LATE_NANOS = 250 * 1000,
	// A device that takes nothing for this long has lost its link or its peer.
	STUCK_NANOS = 500 * 1000 * 1000,
	SAMPLE_NANOS = 50 * 1000,
};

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

static inline void report(struct bc_engine *e, const struct staged *s, int64_t now, bool dropped)
{
	struct bc_out *frame = &s->lane->out[s->lane->out_sent++ % BC_RING];
	if (e->plan.lead == 0 && (frame->flags & BC_TIMED) && bc_uses_fillers(e)) {
		// One stall is one underrun, however many frames it delays.
		int64_t late = now - s->wire_time;
		if (late > LATE_NANOS && !e->tx.lagging) {
			COUNT(e->panel.underruns, 1);
			frame->flags |= BC_SPOILED;
			e->tx.lagging = true;
		} else if (late < LATE_NANOS / 2 && !(frame->flags & BC_SPOILED)) {
			e->tx.lagging = false;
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
		if (e->plan.follow_device && !dropped)
			tx->wire_times[tx->accepted++ % MAX_DESCRIPTORS] = tx->staged[i].wire_time;
	}
	if (dropped)
		COUNT(e->panel.send_drops, real);
	else
		COUNT(e->panel.fillers, n - real);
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

// Counts the frames that the NIC has yet to send. Intel's drivers put them at
// the end of the range of offsets and mlx5 at the start.
static unsigned unsent(const struct bc_engine *e)
{
	unsigned size = e->setup.tx_descriptors, low = 0, high = size;
	bool first = rte_eth_tx_descriptor_status(e->id, 0, 0) == RTE_ETH_TX_DESC_FULL;
	while (high - low > 1) {
		unsigned middle = (low + high) / 2;
		if ((rte_eth_tx_descriptor_status(e->id, 0, middle) == RTE_ETH_TX_DESC_FULL) == first)
			low = middle;
		else
			high = middle;
	}
	return first ? high : size - high;
}

// Measures how far the NIC trails the byte clock, and applies Go's correction.
static void follow_device(struct bc_engine *e, int64_t now)
{
	struct tx *tx = &e->tx;
	if (now < tx->next_sample || now >= tx->fill_until || tx->idled)
		return;
	tx->next_sample = now + SAMPLE_NANOS;

	int64_t trim = LOAD(e->panel.trim);
	if (trim != tx->trim) {
		tx->trim = trim;
		bc_clock_set_rate(&tx->clock, e->plan.nanos_per_byte * (1 + trim * 1e-9));
	}
	unsigned waiting = unsent(e);
	if (waiting == 0 || waiting == e->setup.tx_descriptors || waiting > tx->accepted)
		return;
	int64_t lag = now - tx->wire_times[(tx->accepted - waiting) % MAX_DESCRIPTORS];
	if (lag < LOAD(e->panel.least_lag))
		STORE(e->panel.least_lag, lag);
}

unsigned bc_tx_step(struct bc_engine *e)
{
	struct tx *tx = &e->tx;
	unsigned real = 0;
	for (unsigned round = 0; round < BURSTS_PER_STEP; round++) {
		int64_t now = bc_now(e);
		if (e->plan.follow_device)
			follow_device(e, now);
		bc_schedule(e, now);
		unsigned offered = tx->count;
		if (offered == 0)
			break;
		unsigned taken = rte_eth_tx_burst(e->id, 0, tx->burst, offered);
		if (taken > 0) {
			tx->refused_since = 0;
			real += retire(e, taken, now, false);
		} else if (tx->refused_since == 0) {
			tx->refused_since = now;
		} else if (now - tx->refused_since > STUCK_NANOS) {
			rte_pktmbuf_free_bulk(tx->burst, offered);
			retire(e, offered, now, true);
			tx->fill_until = 0;
		}
		if (taken < BC_BURST)
			break;
	}
	for (unsigned i = 0; i < e->plan.lanes; i++)
		restock(e, &e->lanes[i]);
	return real;
}
