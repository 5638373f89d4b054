//go:build dpdk

// Gives each worker a pair of device queues of its own, so that no one core
// moves every frame. Three things then need care.
//
// - A device picks an arrival's queue by its addresses and ports (RSS), which
//   need not be that of its worker. Such a frame is handed over, unread, on the
//   right queue's inbox.
// - A worker that stalls or has closed must not strand the others' frames in its
//   queue, so they cover for it.
// - A memif has only as many queues as its client brought, and the driver would
//   let the server use the rest, which alias the first. So the client's first
//   frame says how many there are, and until then the server uses one.

#include <string.h>

#include <rte_malloc.h>

#include "engine.h"

enum { NEGLECT_NANOS = 200 * 1000 };

// Makes one queue for all the lanes, or one for each.
int bc_make_queues(struct bc_engine *e)
{
	const unsigned count = e->plan.own_queues ? e->plan.lanes : 1;
	const int socket = rte_eth_dev_socket_id(e->id);
	if ((e->queues = rte_zmalloc_socket("bc_queues", count * sizeof *e->queues, 128, socket)) == NULL)
		return -ENOMEM;
	for (unsigned i = 0; i < count; i++) {
		struct queue *q = &e->queues[i];
		q->engine = e;
		q->index = i;
		q->lanes = &e->lanes[i];
		q->lane_count = e->plan.lanes / count;
		q->tx.turn.lcore_id = 2 * (e->id + i) % RTE_MAX_LCORE;
		q->rx.turn.lcore_id = q->tx.turn.lcore_id + 1;
		q->tx.clock.origin = bc_now(e);
		bc_clock_set_rate(&q->tx.clock, e->plan.nanos_per_byte);
		char name[RTE_RING_NAMESIZE];
		snprintf(name, sizeof name, "bc_inbox%u_%u", e->id, i);
		if (count > 1 && (q->inbox = rte_ring_create(name, e->plan.in_depth, socket, RING_F_SC_DEQ | RING_F_EXACT_SZ)) == NULL)
			return -rte_errno;
		e->queue_count++;
	}
	return 0;
}

void bc_free_queues(struct bc_engine *e)
{
	for (unsigned i = 0; i < e->queue_count; i++)
		rte_ring_free(e->queues[i].inbox);
	rte_free(e->queues);
}

// Hands frames to the device, and returns how many it took. If a memif has fewer
// queues than there are workers, they take turns at those, and none waits.
unsigned bc_transmit(struct queue *q, struct rte_mbuf **frames, unsigned count)
{
	struct bc_engine *e = q->engine;
	if (!e->setup.memif || e->queue_count == 1)
		return rte_eth_tx_burst(e->id, q->index, frames, count);
	struct queue *used = &e->queues[q->index % LOAD(e->live_queues)];
	if (__atomic_exchange_n(&used->transmitting, 1, __ATOMIC_ACQUIRE))
		return 0;
	const unsigned taken = rte_eth_tx_burst(e->id, used->index, frames, count);
	STORE(used->transmitting, 0);
	return taken;
}

// Puts frames in the inboxes of the queues that their notes name.
void bc_hand_over(struct queue *q, struct rte_mbuf **frames, unsigned count)
{
	struct bc_engine *e = q->engine;
	for (unsigned start = 0, end; start < count; start = end) {
		const unsigned to = bc_note(frames[start])->queue;
		for (end = start + 1; end < count && bc_note(frames[end])->queue == to;)
			end++;
		const unsigned taken = rte_ring_enqueue_burst(e->queues[to].inbox, (void **)frames + start, end - start, NULL);
		const unsigned refused = end - start - taken;
		rte_pktmbuf_free_bulk(frames + start + taken, refused);
		COUNT(e->panel.full_drops, refused);
		q->rx.hands_to |= UINT32_C(1) << to;
	}
}

// Whether an open worker that this queue has handed frames to lacks room for a burst more.
bool bc_inbox_is_full(const struct queue *q)
{
	for (uint32_t rest = q->rx.hands_to; rest != 0; rest &= rest - 1) {
		const struct queue *other = &q->engine->queues[__builtin_ctz(rest)];
		if (rte_ring_free_count(other->inbox) < BC_BURST && !LOAD(other->lanes->closed))
			return true;
	}
	return false;
}

bool bc_is_neglected(const struct queue *q, int64_t now)
{
	return now - LOAD(q->tended_at) > NEGLECT_NANOS;
}

// Notes that a queue's worker is at its post, and returns a bit for each other
// queue whose worker is not. It looks seldom, as their cache lines are their own.
uint32_t bc_tend(struct queue *q)
{
	const struct bc_engine *e = q->engine;
	const int64_t now = bc_now(e);
	STORE(q->tended_at, now);
	if (now >= q->next_look) {
		q->next_look = now + NEGLECT_NANOS;
		q->neglected = 0;
		for (unsigned i = 0; i < e->queue_count; i++)
			q->neglected |= (uint32_t)bc_is_neglected(&e->queues[i], now) << i;
	}
	return q->neglected;
}

// The announcement is a filler, so that any other server discards it.
struct announcement {
	struct rte_ether_hdr header;
	char word[6];
	uint8_t queues, padding[39];
};

static const char announcement_word[6] = {'q', 'u', 'e', 'u', 'e', 's'};

// A memif client calls this once it has connected, while no step is in the driver.
void bc_announce_queues(struct bc_engine *e, const uint8_t *mac)
{
	struct announcement a = {.header.ether_type = RTE_BE16(ETHER_TYPE_FILLER), .queues = e->setup.queues};
	memcpy(&a.header.dst_addr, mac, RTE_ETHER_ADDR_LEN);
	memcpy(&a.header.src_addr, mac, RTE_ETHER_ADDR_LEN);
	memcpy(a.word, announcement_word, sizeof a.word);
	STORE(e->live_queues, 1);
	struct rte_mbuf *m = a.queues > 1 ? rte_pktmbuf_alloc(e->tx_pool) : NULL;
	if (m == NULL)
		return;
	memcpy(rte_pktmbuf_append(m, sizeof a), &a, sizeof a);
	if (rte_eth_tx_burst(e->id, 0, &m, 1) == 1)
		STORE(e->live_queues, a.queues);
	else
		rte_pktmbuf_free(m);
}

// Takes up a memif client's announcement, if that is what a filler is.
void bc_hear_queues(struct bc_engine *e, const struct rte_mbuf *filler)
{
	const struct announcement *a = rte_pktmbuf_mtod(filler, const struct announcement *);
	if (filler->data_len >= sizeof *a && memcmp(a->word, announcement_word, sizeof a->word) == 0 &&
	    a->queues >= 1 && a->queues <= e->setup.queues)
		STORE(e->live_queues, a->queues);
}

// Goes back to one queue if a memif's peer has left, as the next may bring fewer.
void bc_forget_queues(struct bc_engine *e)
{
	uint32_t megabits;
	if (e->setup.memif && !bc_device_link(e, &megabits))
		STORE(e->live_queues, 1);
}
