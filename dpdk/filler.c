//go:build dpdk

// Fillers are frames that take link time and that the first switch discards:
// 802.3x PAUSE frames with no pause time, or frames addressed to their sender.

#include <string.h>

#include "engine.h"

static void write_filler(struct rte_mempool *pool __rte_unused, void *engine, void *object, unsigned index __rte_unused)
{
	static const struct rte_ether_addr pause_group = {{0x01, 0x80, 0xc2, 0x00, 0x00, 0x01}};
	const struct bc_engine *e = engine;
	struct rte_ether_hdr *header = rte_pktmbuf_mtod((struct rte_mbuf *)object, struct rte_ether_hdr *);

	memset(header, 0, e->plan.filler_size);
	memcpy(&header->src_addr, e->plan.mac, sizeof e->plan.mac);
	if (e->plan.pacing == BC_PAUSE_FILLERS) {
		header->dst_addr = pause_group;
		header->ether_type = RTE_BE16(ETHER_TYPE_PAUSE);
		((uint8_t *)(header + 1))[1] = 1; // the opcode
	} else {
		header->dst_addr = header->src_addr;
		header->ether_type = RTE_BE16(ETHER_TYPE_FILLER);
	}
}

// Fillers have a pool of their own, so their bytes are written only here.
int bc_fillers_prepare(struct bc_engine *e)
{
	char name[RTE_MEMPOOL_NAMESIZE];
	snprintf(name, sizeof name, "bc_filler%u", e->id);
	if (e->filler_pool == NULL)
		e->filler_pool = rte_pktmbuf_pool_create(name, e->setup.tx_descriptors + 1024, 128, 0,
			RTE_PKTMBUF_HEADROOM + e->plan.filler_size, rte_eth_dev_socket_id(e->id));
	if (e->filler_pool == NULL)
		return -rte_errno;
	rte_mempool_obj_iter(e->filler_pool, write_filler, e);
	return 0;
}

struct rte_mbuf *bc_filler(struct queue *q, unsigned wire_size)
{
	struct tx *tx = &q->tx;
	if (tx->filler_stock == 0) {
		if (rte_pktmbuf_alloc_bulk(q->engine->filler_pool, tx->fillers, BC_BURST / 2) != 0)
			return NULL;
		tx->filler_stock = BC_BURST / 2;
	}
	struct rte_mbuf *m = tx->fillers[--tx->filler_stock];
	m->pkt_len = m->data_len = wire_size - FRAME_OVERHEAD;
	return m;
}

// Hands the device up to `count` full-size fillers at once, before the loops
// run, and returns how many it took.
unsigned bc_send_fillers(struct bc_engine *e, unsigned count)
{
	unsigned sent = 0;
	while (sent < count) {
		struct rte_mbuf *burst[BC_BURST];
		unsigned n = RTE_MIN(count - sent, (unsigned)BC_BURST);
		if (rte_pktmbuf_alloc_bulk(e->filler_pool, burst, n) != 0)
			break;
		for (unsigned i = 0; i < n; i++)
			burst[i]->pkt_len = burst[i]->data_len = e->plan.filler_size;
		unsigned taken = rte_eth_tx_burst(e->id, 0, burst, n);
		sent += taken;
		if (taken < n) {
			rte_pktmbuf_free_bulk(burst + taken, n - taken);
			break;
		}
	}
	return sent;
}

// Tells fillers from real flow control. The frame that ends a real pause looks
// just like the shortest filler, so it is known by its sender.
enum frame_kind bc_classify(struct rx *rx, const uint8_t *frame, unsigned length)
{
	static const uint8_t no_pause[] = {0, 1, 0, 0}; // PAUSE's opcode, and a time of zero
	const struct rte_ether_hdr *header = (const void *)frame;
	if (length < sizeof *header + sizeof no_pause)
		return FRAME_DATA;
	if (header->ether_type == RTE_BE16(ETHER_TYPE_FILLER))
		return rte_is_same_ether_addr(&header->dst_addr, &header->src_addr) ? FRAME_FILLER : FRAME_DATA;
	if (header->ether_type != RTE_BE16(ETHER_TYPE_PAUSE))
		return FRAME_DATA;
	if (memcmp(header + 1, no_pause, sizeof no_pause) != 0) {
		rx->paused_by = header->src_addr;
		return FRAME_PAUSE;
	}
	bool resumes = bc_wire_size(length) == MIN_WIRE && rte_is_same_ether_addr(&header->src_addr, &rx->paused_by);
	return resumes ? FRAME_PAUSE : FRAME_FILLER;
}
