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
		for (unsigned i = 0; i < LOT; i++) {
			lane->spare[head++ % BC_SPARES] = (struct bc_spare){(uintptr_t)lot[i], rte_pktmbuf_mtod(lot[i], uint8_t *)};
			if (e->plan.raw) // the worker will write what it likes, and a run may have the buffer next
				bc_note(lot[i])->zeros_until = 0;
		}
		STORE(lane->spare_ends.head, head);
	}
}

// On a port without a wire, reports whether a frame is the first that a stall
// has made late. One stall is one underrun, however many frames it delays.
static inline bool begins_underrun(struct tx *tx, const struct staged *s, int64_t now)
{
	const int64_t late = now - s->wire_time;
	if (late > LATE_NANOS && !tx->catching_up)
		return tx->catching_up = true;
	if (late < LATE_NANOS / 2 && !(s->flags & BC_SPOILED))
		tx->catching_up = false;
	return false;
}

// When a record's frame number i is due on the wire.
static inline int64_t due_on_wire(const struct staged *s, unsigned i)
{
	return s->wire_time + (int64_t)(i * s->spacing + 0.5);
}

// When it leaves, if the device takes it now.
static inline int64_t departure(const struct bc_engine *e, const struct staged *s, unsigned i, int64_t now)
{
	return e->plan.lead > 0 ? RTE_MAX(due_on_wire(s, i), now) : now;
}

// Notes the departure of a record's first n frames, for the worker to read.
static inline void report(struct queue *q, const struct staged *s, unsigned n, int64_t now, bool dropped)
{
	struct bc_engine *e = q->engine;
	struct bc_lane *lane = s->lane;
	bool spoiled = s->flags & BC_SPOILED; // which is said of the first frame
	if (e->plan.lead == 0 && (s->flags & BC_TIMED) && bc_uses_fillers(e) && begins_underrun(&q->tx, s, now)) {
		COUNT(e->panel.underruns, 1);
		spoiled = true;
	}
	if (s->dealt) {
		for (unsigned i = s->flags & BC_TIMES_EACH ? 0 : n - 1; i < n; i++) {
			const int64_t at = departure(e, s, i, now);
			lane->dealt_at[(q->tx.dealt + i) % BC_RING] = dropped || (spoiled && i == 0) ? ~at : at;
		}
		q->tx.dealt += n;
	} else {
		struct bc_out *frame = &lane->out[lane->out_sent % BC_RING];
		frame->at = departure(e, s, 0, now);
		frame->flags |= dropped || spoiled ? BC_SPOILED : 0;
	}
	lane->out_sent += s->ends_slot && n == s->frames;
}

// Takes the first n frames off the stage, and returns how many were real.
static unsigned retire(struct queue *q, unsigned n, int64_t now, bool dropped)
{
	struct bc_engine *e = q->engine;
	struct tx *tx = &q->tx;
	struct staged *s = tx->staged;
	unsigned real = 0;
	int64_t fed_until = 0;
	for (unsigned left = n; left > 0;) {
		const unsigned frames = RTE_MIN(left, (unsigned)s->frames);
		if (s->lane != NULL) {
			report(q, s, frames, now, dropped);
			real += frames;
		}
		fed_until = due_on_wire(s, frames - 1);
		if (e->plan.follow == BC_FOLLOW_DESCRIPTORS && !dropped)
			for (unsigned i = 0; i < frames; i++)
				tx->wire_times[tx->accepted++ % MAX_DESCRIPTORS] = due_on_wire(s, i);
		left -= frames;
		if (frames == s->frames) {
			s++;
		} else { // the device took only part of it
			s->wire_time = due_on_wire(s, frames);
			s->frames -= frames;
			s->flags &= ~BC_SPOILED;
		}
	}
	if (!dropped)
		COUNT(e->panel.fillers, n - real);
	if (!dropped && e->plan.follow != BC_FOLLOW_NOTHING) {
		STORE(e->panel.busy_period, tx->clock.restarts);
		STORE(e->panel.fed_until, fed_until);
	}
	if (real > 0) {
		if (e->plan.raw)
			STORE(q->lanes->dealt, tx->dealt);
		for (unsigned i = 0; i < q->lane_count; i++)
			STORE(q->lanes[i].out_ends.tail, q->lanes[i].out_sent);
	}

	tx->records -= s - tx->staged;
	if ((tx->count -= n) > 0) {
		memmove(tx->burst, tx->burst + n, tx->count * sizeof tx->burst[0]);
		memmove(tx->staged, s, tx->records * sizeof *s);
	}
	return real;
}

// Drops all that is staged, adds its real frames to a counter, and stops filling.
static void discard(struct queue *q, int64_t now, uint64_t *drops)
{
	struct tx *tx = &q->tx;
	// Counted first, so that a worker that sees the departures sees the drops too.
	for (unsigned i = 0; i < tx->records; i++)
		COUNT(*drops, tx->staged[i].lane != NULL ? tx->staged[i].frames : 0);
	rte_pktmbuf_free_bulk(tx->burst, tx->count);
	retire(q, tx->count, now, true);
	tx->fill_until = 0;
	tx->clock.restarts++;
}

// Counts the frames that the NIC has yet to send. The driver calls that many
// descriptors full, from offset zero on, so this bisects for the first that is not.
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
static void sample_descriptors(struct bc_engine *e, struct tx *tx, int64_t now)
{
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

// Takes up the correction that keeps the byte clock to the NIC's pace.
static inline void apply_trim(struct bc_engine *e, struct tx *tx)
{
	int64_t trim = LOAD(e->panel.trim);
	if (trim != tx->trim) {
		tx->trim = trim;
		bc_clock_set_rate(&tx->clock, e->plan.nanos_per_byte * (1 + trim * 1e-9));
	}
}

// Without a link, a NIC may take frames and lose them, so it is not offered any.
// A memif's new peer talks at once, before Go has noticed it, and is cheap to ask about.
static inline bool has_link(struct bc_engine *e)
{
	uint32_t link = LOAD(e->panel.link), megabits;
	return link == BC_LINK_UP || (link == BC_LINK_DOWN && e->setup.memif && bc_device_link(e, &megabits));
}

unsigned bc_tx_step(struct queue *q)
{
	struct bc_engine *e = q->engine;
	struct tx *tx = &q->tx;
	unsigned real = 0;
	apply_trim(e, tx);
	for (unsigned round = 0; round < BURSTS_PER_STEP; round++) {
		int64_t now = bc_now(e);
		if (e->plan.follow == BC_FOLLOW_DESCRIPTORS && has_link(e))
			sample_descriptors(e, tx, now);
		bc_schedule(q, now);
		if (tx->count == 0)
			break;
		// Asked after staging, so that no frame is judged by the link as it was before the frame came.
		const bool linked = has_link(e);
		unsigned taken = linked ? bc_transmit(q, tx->burst, tx->count) : 0;
		if (taken > 0) {
			tx->refused_since = 0;
			real += retire(q, taken, now, false);
		} else if (!linked) {
			tx->refused_since = 0;
			discard(q, now, &e->panel.link_down_drops);
		} else if (tx->refused_since == 0) {
			tx->refused_since = now;
		} else if (now - tx->refused_since > STUCK_NANOS) {
			discard(q, now, &e->panel.stuck_drops);
		}
		if (taken < BC_BURST)
			break;
	}
	for (unsigned i = 0; i < q->lane_count; i++)
		restock(e, &q->lanes[i]);
	return real;
}
