//go:build dpdk

// The byte clock: turns "this frame at this time" into frames and fillers
// (Yin, "TCP RAPID: From Theory to Practice", 2017). Every frame's place
// is worked out from its absolute time, so rounding never adds up.
//
// Frames are first staged: put in the burst that tx.c hands to the device.
// There are two kinds of device.
//
// - One with a wire (`lead` > 0) sends at its own steady rate. It is fed `lead`
//   ahead of real time, and if it runs dry that time is lost: an underrun.
// - One without (`lead` == 0) sends whatever it is handed at once. It is fed as
//   each frame comes due, and after a stall it may catch up.

#include "engine.h"

// In nanoseconds, up to the next byte.
static inline double since_origin(const struct byte_clock *c)
{
	return c->fraction + c->sent * c->nanos_per_byte;
}

// When the next byte goes on the wire.
static inline int64_t wire_time(const struct byte_clock *c)
{
	return c->origin + (int64_t)(since_origin(c) + 0.5);
}

// How many bytes fit between the next one and a time.
static inline double bytes_until(const struct byte_clock *c, int64_t at, unsigned picos)
{
	return ((at - c->origin) + picos * 1e-3 - c->fraction) * c->bytes_per_nano - c->sent;
}

// Lets the link idle until the given time, unless it is busy until then.
static inline void restart_at(struct byte_clock *c, int64_t at, unsigned picos)
{
	if ((at - c->origin) + picos * 1e-3 > since_origin(c)) {
		c->origin = at;
		c->fraction = picos * 1e-3;
		c->sent = 0;
		c->restarts++;
	}
}

void bc_clock_set_rate(struct byte_clock *c, double nanos_per_byte)
{
	double elapsed = since_origin(c);
	c->origin += (int64_t)elapsed;
	c->fraction = elapsed - (int64_t)elapsed;
	c->sent = 0;
	c->nanos_per_byte = nanos_per_byte;
	c->bytes_per_nano = nanos_per_byte > 0 ? 1 / nanos_per_byte : 0;
}

// Records the frames that have just been put at the end of the burst.
static inline void stage(struct tx *tx, struct staged record)
{
	// They are of one size, or else the link has no rate and bytes take no time.
	const unsigned wire_size = bc_wire_size(tx->burst[tx->count]->data_len);
	record.wire_time = wire_time(&tx->clock);
	record.spacing = wire_size * tx->clock.nanos_per_byte;
	tx->staged[tx->records++] = record;
	tx->count += record.frames;
	tx->clock.sent += record.frames * wire_size;
}

// Whether the next frame is due at the device, and fits in a burst of that length.
static inline bool may_stage(const struct queue *q, int64_t now, unsigned burst)
{
	return q->tx.count < burst && wire_time(&q->tx.clock) <= now + q->engine->plan.lead;
}

static inline bool stage_filler(struct queue *q, int64_t now, unsigned wire_size)
{
	struct tx *tx = &q->tx;
	if (!may_stage(q, now, BC_BURST) || (tx->burst[tx->count] = bc_filler(q, wire_size)) == NULL)
		return false;
	stage(tx, (struct staged){.frames = 1});
	return true;
}

// Fills the gap up to a frame and says whether it is all done. A gap that is
// too short for any filler goes to the nearer of none and the smallest, and
// the next gap makes up the difference.
static inline bool fill_gap(struct queue *q, int64_t now, const struct bc_out *frame)
{
	const int64_t largest = q->engine->plan.filler_size + FRAME_OVERHEAD;
	int64_t gap = (int64_t)(bytes_until(&q->tx.clock, frame->at, frame->picos) + 0.5);
	while (gap >= MIN_WIRE / 2) {
		// A full-size filler, unless that would leave less than the smallest.
		int64_t size = gap <= largest ? RTE_MAX(gap, (int64_t)MIN_WIRE) : RTE_MIN(largest, gap - MIN_WIRE);
		if (!stage_filler(q, now, size))
			return false;
		gap -= size;
	}
	return true;
}

// With no frame in hand, keeps the link busy in case one follows. A wire must
// never run dry. Without a wire there is no hurry, so fillers stop short of the
// earliest time for which a worker may yet hand over a frame.
static void fill_ahead(struct queue *q, int64_t now)
{
	const struct bc_engine *e = q->engine;
	struct tx *tx = &q->tx;
	const unsigned largest = e->plan.filler_size + FRAME_OVERHEAD;
	int64_t limit = tx->fill_until;
	if (tx->idled || wire_time(&tx->clock) >= limit)
		return;
	if (e->plan.lead == 0)
		for (unsigned i = 0; i < q->lane_count; i++)
			limit = RTE_MIN(limit, LOAD(q->lanes[i].idle_until));
	while (bytes_until(&tx->clock, limit, 0) >= largest + MIN_WIRE && stage_filler(q, now, largest))
		;
}

// Stages the fillers that bring the byte clock to a timed frame's place, and
// says whether it has got there.
static inline bool reach_place(struct queue *q, int64_t now, struct bc_out *frame)
{
	struct bc_engine *e = q->engine;
	struct tx *tx = &q->tx;
	if (frame->at >= tx->fill_until) {
		// The gap is too long to fill, so the link idles through most of it. A
		// wire gets fillers for the last part, to put the frame on its byte.
		if (frame->at > now + 2 * e->plan.lead)
			return false;
		if (e->plan.lead == 0)
			restart_at(&tx->clock, frame->at, frame->picos);
		tx->fill_until = frame->at + 1;
	} else if (tx->idled) { // the gap was being filled, but the link ran dry
		COUNT(e->panel.underruns, !tx->catching_up);
		frame->flags |= BC_SPOILED;
		if (e->plan.lead == 0) { // with no wire, go on from the frame's own time
			tx->catching_up = true;
			restart_at(&tx->clock, RTE_MIN(frame->at, now), 0);
		}
	}
	tx->idled = false;
	return fill_gap(q, now, frame);
}

// Completes a frame's mbuf: its length, its time to send, and its checksum.
static inline struct rte_mbuf *finish(const struct bc_engine *e, const struct bc_out *frame)
{
	struct rte_mbuf *m = (struct rte_mbuf *)frame->mbuf;
	m->pkt_len = m->data_len = frame->length;
	if (e->plan.pacing == BC_SEND_ON_STAMP && (frame->flags & BC_TIMED)) {
		*bc_stamp(e, m) = frame->ticks;
		m->ol_flags |= e->tx_stamp_flag;
	}
	if (!(frame->flags & BC_CHECKSUM))
		return m;

	bool six = frame->flags & BC_IPV6;
	unsigned ip_size = six ? sizeof(struct rte_ipv6_hdr) : sizeof(struct rte_ipv4_hdr);
	if (e->setup.tx_checksum) {
		m->l2_len = RTE_ETHER_HDR_LEN;
		m->l3_len = ip_size;
		m->ol_flags |= RTE_MBUF_F_TX_UDP_CKSUM | (six ? RTE_MBUF_F_TX_IPV6 : RTE_MBUF_F_TX_IPV4);
		return m;
	}
	struct rte_udp_hdr *udp = rte_pktmbuf_mtod_offset(m, struct rte_udp_hdr *, RTE_ETHER_HDR_LEN + ip_size);
	uint16_t sum = ~bc_sum((uint8_t *)udp, rte_be_to_cpu_16(udp->dgram_len), 0);
	udp->dgram_cksum = sum ? sum : 0xffff; // zero would mean "none" (RFC 768)
	return m;
}

static inline struct bc_out *next_frame(struct bc_lane *lane)
{
	return &lane->out[lane->out_staged % BC_RING];
}

// A queue's lanes share its clock, earliest frame first.
static inline struct bc_lane *earliest(struct queue *q, const uint32_t *heads)
{
	struct bc_lane *best = NULL;
	for (unsigned i = 0; i < q->lane_count; i++) {
		struct bc_lane *lane = &q->lanes[i];
		if (lane->out_staged != heads[i] && (best == NULL || next_frame(lane)->at < next_frame(best)->at))
			best = lane;
	}
	return best;
}

// Frames of one burst share a departure time, so it is long only if that does not matter.
static inline unsigned burst_length(const struct bc_engine *e, const struct bc_out *frame)
{
	return frame->mbuf == 0 && !(frame->flags & BC_TIMES_EACH) ? e->dealer.burst : BC_BURST;
}

// Counts how many frames of the run in hand can be staged together. The first is
// ready, and each other must be due, and need no gap before it.
static inline unsigned count_together(const struct queue *q, const struct bc_out *run, int64_t now, int64_t until)
{
	const struct bc_engine *e = q->engine;
	const struct dealer *d = &e->dealer;
	const struct byte_clock *clock = &q->tx.clock;
	const unsigned most = RTE_MIN(d->left, burst_length(e, run) - q->tx.count), length = d->cards[d->card].length;
	const bool timed = run->flags & BC_TIMED, has_rate = clock->nanos_per_byte > 0;
	if (!timed && !has_rate)
		return most;

	// Times are in nanoseconds from the start of the run. A gap is needed if a
	// frame is due more than `slack` after the wire is free.
	const bool by_bytes = timed && bc_uses_fillers(e);
	const double spacing = bc_wire_size(length) * clock->nanos_per_byte;
	const double slack = by_bytes ? (MIN_WIRE / 2 - 1) * clock->nanos_per_byte : 1;
	const double last_free = now + e->plan.lead - d->start, last_due = until - d->start + 1;
	double due = d->offset, wire_free = (clock->origin - d->start) + since_origin(clock);
	unsigned n = 1;
	for (const struct bc_card *card = &d->cards[d->card]; n < most; n++) {
		due += card->gap;
		wire_free += spacing;
		if (++card == d->cards + d->deck.cards)
			card = d->cards;
		if (timed && !by_bytes && due >= last_due)
			break;
		if (has_rate && (card->length != length || wire_free > last_free || (timed && due > wire_free + slack)))
			break;
	}
	return n;
}

// Stages a lane's next frame, or what it can of its run. It fails if there are no buffers.
static inline bool stage_slot(struct queue *q, struct bc_lane *lane, struct bc_out *frame, int64_t now, int64_t until)
{
	struct bc_engine *e = q->engine;
	struct tx *tx = &q->tx;
	struct staged record = {.lane = lane, .frames = 1, .flags = frame->flags, .dealt = frame->mbuf == 0, .ends_slot = true};
	if (record.dealt) {
		struct dealer *d = &e->dealer;
		if (d->left == 0) { // take the run in hand
			d->left = frame->length;
			d->start = frame->at;
			d->start_ticks = frame->ticks;
			d->offset = frame->picos * 1e-3;
		}
		record.frames = count_together(q, frame, now, until);
		if (!bc_deal(e, lane, frame, tx->burst + tx->count, record.frames))
			return false;
		record.ends_slot = d->left == 0;
		frame->flags &= ~BC_SPOILED; // that was for the first frame, not for the rest of the run
	} else {
		tx->burst[tx->count] = finish(e, frame);
	}
	stage(tx, record);
	lane->out_staged += record.ends_slot;
	return true;
}

// Stages what should go to the device by now, up to one burst.
void bc_schedule(struct queue *q, int64_t now)
{
	const struct bc_engine *e = q->engine;
	struct tx *tx = &q->tx;
	const bool fillers = bc_uses_fillers(e), has_rate = e->plan.nanos_per_byte > 0;
	// A NIC that sends on a timestamp takes each frame early, and holds it.
	const int64_t until = now + (e->plan.pacing == BC_SEND_ON_STAMP ? e->plan.lead : 0);

	if (now - wire_time(&tx->clock) > e->plan.catch_up) { // the link has idled
		restart_at(&tx->clock, now - e->plan.catch_up, 0);
		tx->idled = true;
	}
	uint32_t heads[BC_MAX_LANES];
	for (unsigned i = 0; i < q->lane_count; i++)
		heads[i] = LOAD(q->lanes[i].out_ends.head);

	for (;;) {
		struct bc_lane *lane = earliest(q, heads);
		if (lane == NULL) {
			if (fillers)
				fill_ahead(q, now);
			STORE(tx->next_due, INT64_MAX);
			return;
		}
		// A gap is either counted out in fillers, or waited out with the link idle.
		struct bc_out *frame = next_frame(lane);
		const int64_t at = frame->at;
		const bool by_bytes = fillers && (frame->flags & BC_TIMED);
		const bool ready = by_bytes ? reach_place(q, now, frame) : at <= until;
		if (ready && !by_bytes && has_rate)
			restart_at(&tx->clock, at, frame->picos);
		const int64_t leaves = RTE_MAX(at, wire_time(&tx->clock));
		if (!ready || !may_stage(q, now, burst_length(e, frame)) || !stage_slot(q, lane, frame, now, until)) {
			STORE(tx->next_due, leaves - 2 * e->plan.lead);
			return;
		}
		if (by_bytes)
			tx->fill_until = leaves + e->plan.longest_fill;
	}
}
