//go:build dpdk

// Turns the frames of flows that a sink knows into marks, which is all that it
// needs of them, and frees their buffers while they are still in the cache.

#include <string.h>

#include "engine.h"

enum { PAYLOAD = 14 + 20 + 8, KEY = 6, COUNTERS = 8 };

// Returns the frame's entry in the lane's table of flows, or zero if it has none.
static inline uint64_t look_up(const struct bc_lane *lane, const uint8_t *frame)
{
	const uint32_t ipv4 = 0x080045, fragment_and_protocol = 0x3fff00ff;
	if (bc_get32(frame + 12) >> 8 != ipv4 || (bc_get32(frame + 20) & fragment_and_protocol) != IPPROTO_UDP)
		return 0;
	const uint64_t key = rte_be_to_cpu_64(*(const unaligned_uint64_t *)(frame + PAYLOAD)) >> 16;
	const uint64_t entry = __atomic_load_n(&lane->sifted[bc_sift_place(key)], __ATOMIC_RELAXED);
	return entry >> 16 == key ? entry : 0;
}

// Only such an mbuf may go straight back to its pool. A driver that hands over
// its peer's own buffers, as net_ring does, gives others.
static inline bool is_plain(const struct rte_mbuf *m, const struct rte_mempool *pool)
{
	const uint64_t special = RTE_MBUF_F_RX_VLAN_STRIPPED | RTE_MBUF_F_INDIRECT | RTE_MBUF_F_EXTERNAL;
	return m->pool == pool && m->nb_segs == 1 && rte_mbuf_refcnt_read(m) == 1 && !(m->ol_flags & special);
}

// What tells one sifted frame from another. It is all zeros if the frame cannot be sifted.
struct reading {
	uint64_t counters; // the number, then the due time
	uint32_t flow_and_length; // 16 bits each, so that one addition gives the next flow
};

static inline struct reading read_frame(const struct bc_lane *lane, const struct rte_mempool *pool, const struct rte_mbuf *m)
{
	const uint8_t *frame = rte_pktmbuf_mtod(m, const uint8_t *);
	const uint64_t entry = m->data_len >= PAYLOAD + KEY + COUNTERS && is_plain(m, pool) ? look_up(lane, frame) : 0;
	if (entry == 0)
		return (struct reading){0, 0};
	return (struct reading){rte_be_to_cpu_64(*(const unaligned_uint64_t *)(frame + PAYLOAD + KEY)), entry << 16 | m->data_len};
}

static inline bool same(struct reading a, struct reading b)
{
	return a.counters == b.counters && a.flow_and_length == b.flow_and_length;
}

// Sifts frames that arrived at one time, up to the first that must be delivered
// whole, and returns how many. The lane has room for a mark for each.
unsigned bc_sift(struct bc_engine *e, struct bc_lane *lane, struct rte_mbuf **frames, unsigned count, int64_t at)
{
	const uint64_t one_number = UINT64_C(1) << 32, one_flow = 1 << 16;
	struct rte_mempool *pool = e->rx_pool;
	unsigned n = 0;
	for (struct reading next = read_frame(lane, pool, frames[0]); n < count && next.flow_and_length != 0;) {
		const struct reading first = next;
		const unsigned start = n;
		struct reading expected = first;
		bool by_flow = false;
		while (++n < count) {
			next = read_frame(lane, pool, frames[n]);
			if (n == start + 1) // the second frame shows what counts up
				by_flow = next.counters == first.counters;
			if (by_flow)
				expected.flow_and_length += one_flow;
			else
				expected.counters += one_number;
			if (!same(next, expected))
				break;
		}
		lane->marks[lane->marks_filled++ % BC_RING] = (struct bc_mark){
			.at = at, .number = first.counters >> 32, .due = first.counters,
			.flow = first.flow_and_length >> 16, .length = first.flow_and_length,
			.numbers = by_flow ? 1 : n - start, .flows = by_flow ? n - start : 1,
		};
	}
	if (n > 0)
		rte_mempool_put_bulk(pool, (void **)frames, n);
	return n;
}
