//go:build dpdk

// The RX step: discards fillers, stamps and checks what is left, and passes
// each frame to its lane.

#include "engine.h"

enum { BURSTS_PER_STEP = 16 };

// Returns the offset of the frame's UDP header, or zero if it has none.
static inline unsigned find_udp(const uint8_t *frame, unsigned length)
{
	const struct rte_ether_hdr *ether = (const void *)frame;
	unsigned offset = sizeof *ether;
	if (length < offset + sizeof(struct rte_ipv4_hdr))
		return 0;
	if (ether->ether_type == RTE_BE16(RTE_ETHER_TYPE_IPV4)) {
		const struct rte_ipv4_hdr *ip = (const void *)(ether + 1);
		bool fragment = ip->fragment_offset & RTE_BE16(RTE_IPV4_HDR_MF_FLAG | RTE_IPV4_HDR_OFFSET_MASK);
		if (ip->next_proto_id != IPPROTO_UDP || fragment || rte_ipv4_hdr_len(ip) < sizeof *ip)
			return 0;
		offset += rte_ipv4_hdr_len(ip);
	} else if (ether->ether_type == RTE_BE16(RTE_ETHER_TYPE_IPV6)) {
		const struct rte_ipv6_hdr *ip = (const void *)(ether + 1);
		if (ip->proto != IPPROTO_UDP)
			return 0;
		offset += sizeof *ip;
	} else {
		return 0;
	}
	return offset + sizeof(struct rte_udp_hdr) <= length ? offset : 0;
}

// Checks a UDP datagram's length and checksums.
static inline bool is_intact(const struct bc_engine *e, const struct rte_mbuf *m, const uint8_t *frame, unsigned offset)
{
	const struct rte_udp_hdr *udp = (const void *)(frame + offset);
	unsigned size = rte_be_to_cpu_16(udp->dgram_len);
	if (size < sizeof *udp || offset + size > m->data_len)
		return false;
	bool four = ((const struct rte_ether_hdr *)frame)->ether_type == RTE_BE16(RTE_ETHER_TYPE_IPV4);
	if (four && bc_sum(frame + RTE_ETHER_HDR_LEN, offset - RTE_ETHER_HDR_LEN, 0) != 0xffff)
		return false;
	// NONE means that the data is intact but the sum was never filled in, as
	// when virtio passes on a packet from its own host.
	uint64_t verdict = m->ol_flags & RTE_MBUF_F_RX_L4_CKSUM_MASK;
	if (verdict == RTE_MBUF_F_RX_L4_CKSUM_GOOD || verdict == RTE_MBUF_F_RX_L4_CKSUM_NONE)
		return true;
	if (udp->dgram_cksum == 0)
		return four;

	const uint8_t *addresses = frame + RTE_ETHER_HDR_LEN + (four ? 12 : 8);
	uint16_t pseudo = bc_sum(addresses, four ? 8 : 32, udp->dgram_len + RTE_BE16(IPPROTO_UDP));
	if (e->plan.partial_checksums && udp->dgram_cksum == pseudo)
		return true;
	return bc_sum((const uint8_t *)udp, size, pseudo) == 0xffff;
}

// A client's lanes each have a port. A server's share one and, as on the socket
// port, the payload's second byte names the lane.
static inline unsigned steer(const struct bc_engine *e, const uint8_t *header)
{
	const struct rte_udp_hdr *udp = (const void *)header;
	if (!e->plan.shared_port)
		return (uint16_t)(rte_be_to_cpu_16(udp->dst_port) - e->plan.udp_port) % e->plan.lanes;
	return rte_be_to_cpu_16(udp->dgram_len) < sizeof *udp + 2 ? 0 : header[sizeof *udp + 1] % e->plan.lanes;
}

// How many frames a lane has that are not yet freed.
static inline unsigned held(const struct bc_lane *lane)
{
	return lane->in_filled - lane->in_freed;
}

// What becomes of a frame.
enum fate { DROPPED, DELIVERED, FOR_ANOTHER_QUEUE };

static inline enum fate drop(uint64_t *cause)
{
	COUNT(*cause, 1);
	return DROPPED;
}

// Passes a frame to its lane, if that is one of this queue's. It came at `at`,
// and after `last_empty`.
static inline enum fate deliver(struct queue *q, struct rte_mbuf *m, int64_t at, int64_t last_empty)
{
	struct bc_engine *e = q->engine;
	// Some drivers use only part of each buffer, and chain the rest of a frame
	// on. The first buffer has room for any frame within the MTU.
	if (unlikely(m->nb_segs > 1) && rte_pktmbuf_linearize(m) != 0)
		return drop(&e->panel.too_long_drops);
	if (unlikely(m->ol_flags & RTE_MBUF_F_RX_VLAN_STRIPPED) && e->plan.raw && rte_vlan_insert(&m) != 0)
		return drop(&e->panel.too_long_drops);
	uint8_t *frame = rte_pktmbuf_mtod(m, uint8_t *);
	const unsigned udp = e->plan.raw ? 0 : find_udp(frame, m->data_len);
	const unsigned index = udp != 0 && e->plan.lanes > 1 ? steer(e, frame + udp) : 0;
	if (e->queue_count > 1 && index != q->index) {
		*bc_note(m) = (struct buffer_note){.queue = index, .at = at, .last_empty = last_empty};
		return FOR_ANOTHER_QUEUE;
	}
	if (udp != 0 && !is_intact(e, m, frame, udp))
		return drop(&e->panel.checksum_drops);
	// A lane that is not yet full takes one more whole burst.
	struct bc_lane *lane = &e->lanes[index];
	if (held(lane) >= e->plan.in_depth + BC_BURST)
		return drop(&e->panel.full_drops);

	struct bc_in *slot = &lane->in[lane->in_filled++ % BC_RING];
	*slot = (struct bc_in){.mbuf = (uintptr_t)m, .data = frame, .at = at, .length = m->data_len, .udp = udp,
		.marks_before = lane->marks_filled};
	if (m->ol_flags & e->rx_stamp_flag) {
		slot->stamped = true;
		slot->ticks = *bc_stamp(e, m);
		int64_t micros = at > last_empty ? (at - last_empty) / 1000 : 0;
		slot->max_wait = RTE_MIN(micros, (int64_t)UINT16_MAX);
	}
	return DELIVERED;
}

// Delivers a burst of the frames that other queues have handed over, and returns how many.
static unsigned take_inbox(struct queue *q)
{
	struct rte_mbuf *burst[BC_BURST];
	if (held(q->lanes) >= q->engine->plan.in_depth)
		return 0;
	const unsigned n = rte_ring_dequeue_burst(q->inbox, (void **)burst, BC_BURST, NULL);
	for (unsigned i = 0; i < n; i++) {
		const struct buffer_note *note = bc_note(burst[i]);
		if (deliver(q, burst[i], note->at, note->last_empty) != DELIVERED)
			rte_pktmbuf_free(burst[i]);
	}
	if (n > 0)
		STORE(q->lanes->in_ends.head, q->lanes->in_filled);
	return n;
}

// Frees the frames that the worker has finished with.
static void reclaim(struct bc_lane *lane)
{
	uint32_t tail = LOAD(lane->in_ends.tail);
	while (lane->in_freed != tail) {
		struct rte_mbuf *lot[BC_BURST];
		unsigned n = RTE_MIN(tail - lane->in_freed, (unsigned)BC_BURST);
		for (unsigned i = 0; i < n; i++)
			lot[i] = (struct rte_mbuf *)lane->in[lane->in_freed++ % BC_RING].mbuf;
		rte_pktmbuf_free_bulk(lot, n);
	}
}

// Sorts the frames of one burst, and returns how many were real.
static unsigned take_burst(struct queue *q, struct rte_mbuf **burst, unsigned n)
{
	struct bc_engine *e = q->engine;
	struct bc_lane *first = q->lanes;
	const int64_t now = bc_now(e);
	const bool sifts = LOAD(first->sifts), small = burst[0]->pkt_len <= SMALL_FRAME;
	// A wire delivers one frame at a time, so each frame of a burst is dated back
	// by the wire time of those behind it.
	const double nanos_per_byte = e->plan.software || e->plan.emulated ? 0 : e->plan.nanos_per_byte;
	unsigned after = 0, sifted = 0, whole = 0, fillers = 0, unwanted = 0, strayed = 0;
	struct rte_mbuf *strays[LONG_BURST];
	if (nanos_per_byte > 0)
		for (unsigned i = 0; i < n; i++)
			after += bc_wire_size(burst[i]->pkt_len);

	for (unsigned i = 0; i < n;) {
		struct rte_mbuf *m = burst[i];
		int64_t at = now;
		if (nanos_per_byte > 0) {
			after -= bc_wire_size(m->pkt_len);
			at = q->rx.last_stamp = RTE_MAX(q->rx.last_stamp, now - (int64_t)(after * nanos_per_byte));
		}
		const unsigned gone = sifts ? bc_sift(e, first, burst + i, nanos_per_byte > 0 ? 1 : n - i, at) : 0;
		sifted += gone;
		i += RTE_MAX(gone, 1u);
		if (gone > 0)
			continue;
		enum frame_kind kind = bc_classify(&q->rx, rte_pktmbuf_mtod(m, uint8_t *), m->data_len);
		fillers += kind == FRAME_FILLER;
		COUNT(e->panel.pauses_received, kind == FRAME_PAUSE);
		if (kind == FRAME_FILLER && e->setup.memif && e->queue_count > 1)
			bc_hear_queues(e, m);
		enum fate fate = kind == FRAME_DATA || e->plan.keep_fillers ? deliver(q, m, at, q->rx.last_empty) : DROPPED;
		if (fate == DELIVERED)
			whole++;
		else if (fate == FOR_ANOTHER_QUEUE)
			strays[strayed++] = m;
		else
			burst[unwanted++] = m; // the front of the burst has been dealt with, so it is free
	}
	if (unwanted > 0)
		rte_pktmbuf_free_bulk(burst, unwanted);
	if (strayed > 0)
		bc_hand_over(q, strays, strayed);
	COUNT(e->panel.fillers_received, fillers);
	if (whole > 0)
		for (unsigned i = 0; i < q->lane_count; i++)
			STORE(q->lanes[i].in_ends.head, q->lanes[i].in_filled);
	if (sifted > 0)
		STORE(first->mark_ends.head, first->marks_filled);
	q->rx.sifting_small = small && sifted == n;
	return whole + sifted + strayed;
}

// While a lane is full, frames are left in the device, and a virtual one then
// slows its sender. A NIC would drop every lane's frames, so with several lanes
// it is read on, and only the full lane loses any. A worker's own queue can wait
// for it, though, for as long as it is at work.
static inline bool must_hold_back(const struct queue *q)
{
	const struct bc_engine *e = q->engine;
	for (const struct bc_lane *lane = q->lanes; lane < q->lanes + q->lane_count; lane++)
		if (held(lane) >= e->plan.in_depth && !LOAD(lane->closed))
			return e->plan.lanes == 1 || e->plan.software || (e->queue_count > 1 && !bc_is_neglected(q, bc_now(e)));
	if (e->plan.raw)
		return q->lanes->marks_filled - LOAD(q->lanes->mark_ends.tail) > BC_RING - LONG_BURST;
	return e->plan.software && q->rx.hands_to != 0 && bc_inbox_is_full(q);
}

unsigned bc_rx_step(struct queue *q)
{
	struct bc_engine *e = q->engine;
	for (unsigned i = 0; i < q->lane_count; i++)
		reclaim(&q->lanes[i]);

	unsigned real = q->inbox != NULL ? take_inbox(q) : 0;
	for (unsigned round = 0; round < BURSTS_PER_STEP; round++) {
		if (must_hold_back(q) || LOAD(e->panel.link) == BC_OFFLINE || q->index >= LOAD(e->live_queues))
			break;
		// A long burst must fit in the lane, should none of it be sifted.
		const bool fits = held(q->lanes) + LONG_BURST <= e->plan.in_depth + BC_BURST;
		const unsigned most = q->rx.sifting_small && fits ? LONG_BURST : BC_BURST;
		struct rte_mbuf *burst[LONG_BURST];
		unsigned n = rte_eth_rx_burst(e->id, q->index, burst, most);
		if (n > 0)
			real += take_burst(q, burst, n);
		else if (e->rx_stamp_flag != 0)
			q->rx.last_empty = bc_now(e);
		// A worker that runs the steps has a batch to get on with.
		if (n < most || (e->plan.lcores == 0 && real >= BC_BURST))
			break;
	}
	return real;
}
