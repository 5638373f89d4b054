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

static inline void stage(struct tx *tx, struct rte_mbuf *m, struct bc_lane *lane, unsigned wire_size)
{
	tx->staged[tx->count] = (struct staged){lane, wire_time(&tx->clock)};
	tx->burst[tx->count++] = m;
	tx->clock.sent += wire_size;
}

// Whether the next frame is due at the device, and fits in the burst.
static inline bool may_stage(const struct bc_engine *e, int64_t now)
{
	return e->tx.count < BC_BURST && wire_time(&e->tx.clock) <= now + e->plan.lead;
}

static inline bool stage_filler(struct bc_engine *e, int64_t now, unsigned wire_size)
{
	struct rte_mbuf *m = may_stage(e, now) ? bc_filler(e, wire_size) : NULL;
	if (m != NULL)
		stage(&e->tx, m, NULL, wire_size);
	return m != NULL;
}

// Fills the gap up to a frame and says whether it is all done. A gap that is
// too short for any filler goes to the nearer of none and the smallest, and
// the next gap makes up the difference.
static inline bool fill_gap(struct bc_engine *e, int64_t now, const struct bc_out *frame)
{
	const int64_t largest = e->plan.filler_size + FRAME_OVERHEAD;
	int64_t gap = (int64_t)(bytes_until(&e->tx.clock, frame->at, frame->picos) + 0.5);
	while (gap >= MIN_WIRE / 2) {
		int64_t size = gap <= largest ? RTE_MAX(gap, (int64_t)MIN_WIRE) : RTE_MIN(largest, gap - MIN_WIRE);
		if (!stage_filler(e, now, size))
			return false;
		gap -= size;
	}
	return true;
}

// With no frame in hand, keeps the link busy in case one follows. A wire must
// never run dry. Without a wire there is no hurry, so fillers stop short of the
// earliest time for which a worker may yet hand over a frame.
static void fill_ahead(struct bc_engine *e, int64_t now)
{
	struct tx *tx = &e->tx;
	const unsigned largest = e->plan.filler_size + FRAME_OVERHEAD;
	int64_t limit = tx->fill_until;
	if (tx->idled || wire_time(&tx->clock) >= limit)
		return;
	if (e->plan.lead == 0)
		for (unsigned i = 0; i < e->plan.lanes; i++)
			limit = RTE_MIN(limit, LOAD(e->lanes[i].idle_until));
	while (bytes_until(&tx->clock, limit, 0) >= largest + MIN_WIRE && stage_filler(e, now, largest))
		;
}

// Stages the fillers that bring the byte clock to a timed frame's place, and
// says whether it has got there.
static inline bool reach_place(struct bc_engine *e, int64_t now, struct bc_out *frame)
{
	struct tx *tx = &e->tx;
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
		if (e->plan.lead == 0) {
			tx->catching_up = true;
			restart_at(&tx->clock, RTE_MIN(frame->at, now), 0);
		}
	}
	tx->idled = false;
	return fill_gap(e, now, frame);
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

// All lanes share the one clock, earliest frame first.
static inline struct bc_lane *earliest(struct bc_engine *e, const uint32_t *heads)
{
	struct bc_lane *best = NULL;
	for (unsigned i = 0; i < e->plan.lanes; i++) {
		struct bc_lane *lane = &e->lanes[i];
		if (lane->out_staged != heads[i] && (best == NULL || next_frame(lane)->at < next_frame(best)->at))
			best = lane;
	}
	return best;
}

// Stages what should go to the device by now, up to one burst.
void bc_schedule(struct bc_engine *e, int64_t now)
{
	struct tx *tx = &e->tx;
	const bool fillers = bc_uses_fillers(e), has_rate = e->plan.nanos_per_byte > 0;
	// A NIC that sends on a timestamp takes each frame early, and holds it.
	const int64_t early = e->plan.pacing == BC_SEND_ON_STAMP ? e->plan.lead : 0;

	if (now - wire_time(&tx->clock) > e->plan.catch_up) { // the link has idled
		restart_at(&tx->clock, now - e->plan.catch_up, 0);
		tx->idled = true;
	}
	uint32_t heads[BC_MAX_LANES];
	for (unsigned i = 0; i < e->plan.lanes; i++)
		heads[i] = LOAD(e->lanes[i].out_ends.head);

	for (;;) {
		struct bc_lane *lane = earliest(e, heads);
		if (lane == NULL) {
			if (fillers)
				fill_ahead(e, now);
			STORE(tx->next_due, INT64_MAX);
			return;
		}
		struct bc_out *frame = next_frame(lane);
		bool by_bytes = fillers && (frame->flags & BC_TIMED);
		bool ready = by_bytes ? reach_place(e, now, frame) : frame->at <= now + early;
		if (ready && !by_bytes && has_rate)
			restart_at(&tx->clock, frame->at, frame->picos);
		if (!ready || !may_stage(e, now)) {
			STORE(tx->next_due, RTE_MAX(frame->at, wire_time(&tx->clock)) - 2 * e->plan.lead);
			return;
		}
		if (by_bytes)
			tx->fill_until = RTE_MAX(frame->at, wire_time(&tx->clock)) + e->plan.longest_fill;
		stage(tx, finish(e, frame), lane, bc_wire_size(frame->length));
		lane->out_staged++;
	}
}
