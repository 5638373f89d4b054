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

static inline bool drop(uint64_t *cause)
{
	COUNT(*cause, 1);
	return false;
}

// Says whether the frame now belongs to a lane.
static inline bool deliver(struct queue *q, struct rte_mbuf *m, int64_t at)
{
	struct bc_engine *e = q->engine;
	// Some drivers use only part of each buffer, and chain the rest of a frame
	// on. The first buffer has room for any frame within the MTU.
	if (unlikely(m->nb_segs > 1) && rte_pktmbuf_linearize(m) != 0)
		return drop(&e->panel.too_long_drops);
	if (unlikely(m->ol_flags & RTE_MBUF_F_RX_VLAN_STRIPPED) && e->plan.raw && rte_vlan_insert(&m) != 0)
		return drop(&e->panel.too_long_drops);
	uint8_t *frame = rte_pktmbuf_mtod(m, uint8_t *);
	unsigned udp = e->plan.raw ? 0 : find_udp(frame, m->data_len);
	if (udp != 0 && !is_intact(e, m, frame, udp))
		return drop(&e->panel.checksum_drops);
	struct bc_lane *lane = &e->lanes[udp != 0 && e->plan.lanes > 1 ? steer(e, frame + udp) : 0];
	if (lane->in_filled - lane->in_freed >= e->plan.in_depth + BC_BURST)
		return drop(&e->panel.full_drops);

	struct bc_in *slot = &lane->in[lane->in_filled++ % BC_RING];
	*slot = (struct bc_in){.mbuf = (uintptr_t)m, .data = frame, .at = at, .length = m->data_len, .udp = udp,
		.marks_before = lane->marks_filled};
	if (m->ol_flags & e->rx_stamp_flag) {
		slot->stamped = true;
		slot->ticks = *bc_stamp(e, m);
		int64_t micros = at > q->rx.last_empty ? (at - q->rx.last_empty) / 1000 : 0;
		slot->max_wait = RTE_MIN(micros, (int64_t)UINT16_MAX);
	}
	return true;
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

// Sorts the frames of one burst, and returns how many went to a lane.
static unsigned take_burst(struct queue *q, struct rte_mbuf **burst, unsigned n)
{
	struct bc_engine *e = q->engine;
	struct bc_lane *first = q->lanes;
	const int64_t now = bc_now(e);
	const bool sifts = LOAD(first->sifts), small = burst[0]->pkt_len <= SMALL_FRAME;
	// A wire delivers one frame at a time, so each frame of a burst is dated back
	// by the wire time of those behind it.
	const double nanos_per_byte = e->plan.software || e->plan.emulated ? 0 : e->plan.nanos_per_byte;
	unsigned after = 0, sifted = 0, whole = 0, fillers = 0, unwanted = 0;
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
		if ((kind == FRAME_DATA || e->plan.keep_fillers) && deliver(q, m, at))
			whole++;
		else
			burst[unwanted++] = m; // the front of the burst has been dealt with, so it is free
	}
	if (unwanted > 0)
		rte_pktmbuf_free_bulk(burst, unwanted);
	COUNT(e->panel.fillers_received, fillers);
	if (whole > 0)
		for (unsigned i = 0; i < q->lane_count; i++)
			STORE(q->lanes[i].in_ends.head, q->lanes[i].in_filled);
	if (sifted > 0)
		STORE(first->mark_ends.head, first->marks_filled);
	q->rx.sifting_small = small && sifted == n;
	return whole + sifted;
}

// While a lane is full, frames are left in the device, and a virtual one then
// slows its sender. A NIC would drop every lane's frames, so with several lanes
// it is read on, and only the full lane loses any.
static inline bool must_hold_back(const struct bc_engine *e)
{
	if (e->plan.lanes > 1 && !e->plan.software)
		return false;
	for (const struct bc_lane *lane = e->lanes; lane < e->lanes + e->plan.lanes; lane++)
		if (lane->in_filled - lane->in_freed >= e->plan.in_depth && !LOAD(lane->closed))
			return true;
	return e->plan.raw && e->lanes->marks_filled - LOAD(e->lanes->mark_ends.tail) > BC_RING - LONG_BURST;
}

unsigned bc_rx_step(struct queue *q)
{
	struct bc_engine *e = q->engine;
	for (unsigned i = 0; i < e->plan.lanes; i++)
		reclaim(&e->lanes[i]);

	unsigned real = 0;
	for (unsigned round = 0; round < BURSTS_PER_STEP; round++) {
		if (must_hold_back(e) || LOAD(e->panel.link) == BC_OFFLINE)
			break;
		// A long burst must fit in the lane, should none of it be sifted.
		const bool fits = q->lanes->in_filled - q->lanes->in_freed + LONG_BURST <= e->plan.in_depth + BC_BURST;
		const unsigned most = q->rx.sifting_small && fits ? LONG_BURST : BC_BURST;
		struct rte_mbuf *burst[LONG_BURST];
		unsigned n = rte_eth_rx_burst(e->id, 0, burst, most);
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
