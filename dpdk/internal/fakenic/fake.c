//go:build dpdk

// Stands in for a driver. A program that links this gets these functions in
// place of DPDK's own, to which they pass every port but the made-up one.

#include <dlfcn.h>
#include <pthread.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include <rte_ethdev.h>
#include <rte_mbuf_dyn.h>
#ifdef RTE_LIB_TIMER
#include <rte_timer.h>
#endif

#include "fake.h"

#define PASS_ON(function, ...) \
	if (!is_fake(id)) \
		return ((__typeof__(&function))dlsym(RTLD_NEXT, #function))(__VA_ARGS__)

enum { RING = 4096, QUEUES = 4, WRITE_BACK_EVERY = 32 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct {
	struct model model;
	struct seen seen;
	struct rte_eth_conf conf;
	struct rte_eth_stats stats;
	struct rte_mempool *pool;
	rte_eth_dev_cb_fn on_reset;
	void *reset_argument;
	uint16_t id, rx_size, tx_size;
	bool link_down, broken;
	int64_t now;

	// Frames are queued, then sent, then written back in groups and freed.
	struct rte_mbuf *tx[RING];
	double sent_at[RING], busy_until;
	uint64_t queued, sent, freed;

	struct rte_mbuf *arrivals[QUEUES][RING], *posted[4 * RING];
	unsigned arrived[QUEUES], polled[QUEUES], posted_count;
} nic;

static bool is_fake(uint16_t id)
{
	char name[RTE_ETH_NAME_MAX_LEN];
	return rte_eth_dev_is_valid_port(id) && rte_eth_dev_get_name_by_port(id, name) == 0 && strstr(name, "_fake") != NULL;
}

static int64_t now(void)
{
	struct timespec time;
	if (nic.model.emulated_time)
		return nic.now;
	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * INT64_C(1000000000) + time.tv_nsec;
}

static bool is_dropped(const struct rte_mbuf *m)
{
	return nic.model.drops_pause && rte_pktmbuf_mtod(m, struct rte_ether_hdr *)->ether_type == RTE_BE16(0x8808);
}

static void send_until(int64_t time)
{
	for (; nic.sent < nic.queued && nic.sent_at[nic.sent % RING] <= time; nic.sent++) {
		const struct rte_mbuf *m = nic.tx[nic.sent % RING];
		if (is_dropped(m))
			continue;
		nic.seen.frames++;
		nic.stats.opackets += !nic.model.counts_nothing;
		nic.stats.obytes += nic.model.counts_nothing ? 0 : m->pkt_len + 4 * nic.model.counts_fcs;
	}
	while (nic.freed < nic.sent - nic.sent % WRITE_BACK_EVERY)
		rte_pktmbuf_free(nic.tx[nic.freed++ % RING]);
}

static uint16_t transmit(void *queue, struct rte_mbuf **frames, uint16_t count)
{
	pthread_mutex_lock(&lock);
	const int64_t time = now();
	const double nanos_per_byte = nic.model.instant ? 0 : 8e3 / nic.model.megabits * (1 + nic.model.slow_by);
	send_until(time);
	nic.seen.sent_on |= 1 << (uintptr_t)queue;
	uint16_t n = 0;
	for (; n < count && nic.queued - nic.freed < nic.tx_size; n++) {
		if (nic.link_down || nic.broken) { // as hardware may, it takes them and loses them
			nic.seen.lost++;
			rte_pktmbuf_free(frames[n]);
			continue;
		}
		if (nic.busy_until < time) {
			nic.seen.idles++;
			nic.busy_until = time;
		}
		nic.busy_until += (frames[n]->pkt_len + 24) * nanos_per_byte;
		nic.sent_at[nic.queued % RING] = nic.busy_until;
		nic.tx[nic.queued++ % RING] = frames[n];
	}
	if (nic.busy_until - time > nic.seen.longest_queue)
		nic.seen.longest_queue = nic.busy_until - time;
	pthread_mutex_unlock(&lock);
	return n;
}

// Intel's drivers look at slots that are never written back, so they see none done.
static int descriptor_status(void *queue __rte_unused, uint16_t offset)
{
	pthread_mutex_lock(&lock);
	send_until(now());
	bool done = nic.model.exact_descriptors && offset >= nic.queued - nic.freed;
	pthread_mutex_unlock(&lock);
	return done ? RTE_ETH_TX_DESC_DONE : RTE_ETH_TX_DESC_FULL;
}

static uint16_t receive(void *queue, struct rte_mbuf **frames, uint16_t count)
{
	pthread_mutex_lock(&lock);
	uint16_t n = 0;
	for (const uintptr_t i = (uintptr_t)queue; n < count && nic.polled[i] < nic.arrived[i];)
		frames[n++] = nic.arrivals[i][nic.polled[i]++ % RING];
	pthread_mutex_unlock(&lock);
	return n;
}

int rte_eth_dev_info_get(uint16_t id, struct rte_eth_dev_info *info)
{
	int error = ((__typeof__(&rte_eth_dev_info_get))dlsym(RTLD_NEXT, "rte_eth_dev_info_get"))(id, info);
	if (error != 0 || !is_fake(id))
		return error;
	const struct model *m = &nic.model;
	info->driver_name = m->driver;
	info->max_rx_queues = info->max_tx_queues = m->queues;
	info->rx_offload_capa = m->stamps * RTE_ETH_RX_OFFLOAD_TIMESTAMP | m->checksums * RTE_ETH_RX_OFFLOAD_UDP_CKSUM;
	info->tx_offload_capa = m->send_on_stamp * RTE_ETH_TX_OFFLOAD_SEND_ON_TIMESTAMP | m->checksums * RTE_ETH_TX_OFFLOAD_UDP_CKSUM;
	return 0;
}

int rte_eth_dev_configure(uint16_t id, uint16_t rx_queues, uint16_t tx_queues, const struct rte_eth_conf *conf)
{
	PASS_ON(rte_eth_dev_configure, id, rx_queues, tx_queues, conf);
	nic.conf = *conf;
	nic.seen.queues = rx_queues;
	nic.seen.hashes_udp = conf->rxmode.mq_mode == RTE_ETH_MQ_RX_RSS && (conf->rx_adv_conf.rss_conf.rss_hf & RTE_ETH_RSS_NONFRAG_IPV4_UDP);
	return rx_queues > 1 && nic.model.refuses_queues ? -EINVAL : 0;
}

int rte_eth_rx_queue_setup(uint16_t id, uint16_t queue, uint16_t size, unsigned socket, const struct rte_eth_rxconf *conf, struct rte_mempool *pool)
{
	PASS_ON(rte_eth_rx_queue_setup, id, queue, size, socket, conf, pool);
	nic.pool = pool;
	nic.rx_size = size;
	return 0;
}

int rte_eth_tx_queue_setup(uint16_t id, uint16_t queue, uint16_t size, unsigned socket, const struct rte_eth_txconf *conf)
{
	PASS_ON(rte_eth_tx_queue_setup, id, queue, size, socket, conf);
	nic.tx_size = size;
	return nic.model.refuses_send_on_stamp && (nic.conf.txmode.offloads & RTE_ETH_TX_OFFLOAD_SEND_ON_TIMESTAMP) ? -EINVAL : 0;
}

int rte_eth_dev_start(uint16_t id)
{
	static void *none[QUEUES], *numbers[QUEUES] = {(void *)0, (void *)1, (void *)2, (void *)3};
	PASS_ON(rte_eth_dev_start, id);
	if (nic.model.refuses_stamps && (nic.conf.rxmode.offloads & RTE_ETH_RX_OFFLOAD_TIMESTAMP))
		return -EIO;
	while (nic.posted_count < nic.seen.queues * nic.model.rings * nic.rx_size && (nic.posted[nic.posted_count] = rte_pktmbuf_alloc(nic.pool)) != NULL)
		nic.posted_count++;
	struct rte_eth_fp_ops *ops = &rte_eth_fp_ops[id];
	ops->rxq.data = ops->txq.data = numbers;
	ops->rxq.clbk = ops->txq.clbk = (void *)none;
	ops->rx_pkt_burst = receive;
	ops->tx_pkt_burst = transmit;
	ops->tx_descriptor_status = descriptor_status;
	return 0;
}

int rte_eth_dev_stop(uint16_t id)
{
	PASS_ON(rte_eth_dev_stop, id);
	pthread_mutex_lock(&lock);
	send_until(now());
	nic.seen.lost += nic.queued - nic.sent;
	while (nic.freed < nic.queued)
		rte_pktmbuf_free(nic.tx[nic.freed++ % RING]);
	nic.queued = nic.sent = nic.freed = 0;
	rte_pktmbuf_free_bulk(nic.posted, nic.posted_count);
	nic.posted_count = 0;
	// A step that still called the driver would now crash the test.
	rte_eth_fp_ops[id].rx_pkt_burst = rte_eth_fp_ops[id].tx_pkt_burst = NULL;
	pthread_mutex_unlock(&lock);
	return 0;
}

// The first try fails, as a physical function is still busy with its own reset.
int rte_eth_dev_reset(uint16_t id)
{
	PASS_ON(rte_eth_dev_reset, id);
	rte_eth_dev_stop(id);
	pthread_mutex_lock(&lock);
	bool busy = nic.broken = nic.seen.resets++ == 0;
	nic.stats = (struct rte_eth_stats){0};
	nic.seen.mtu = nic.seen.groups = 0;
	pthread_mutex_unlock(&lock);
	return busy ? -EAGAIN : 0;
}

int rte_eth_dev_callback_register(uint16_t id, enum rte_eth_event_type event, rte_eth_dev_cb_fn callback, void *argument)
{
	PASS_ON(rte_eth_dev_callback_register, id, event, callback, argument);
	if (event == RTE_ETH_EVENT_INTR_RESET) {
		nic.id = id;
		nic.on_reset = callback;
		nic.reset_argument = argument;
	}
	return 0;
}

int rte_eth_link_get_nowait(uint16_t id, struct rte_eth_link *link)
{
	PASS_ON(rte_eth_link_get_nowait, id, link);
	link->link_speed = nic.model.megabits;
	link->link_status = !__atomic_load_n(&nic.link_down, __ATOMIC_RELAXED);
	return 0;
}

int rte_eth_stats_get(uint16_t id, struct rte_eth_stats *stats)
{
	PASS_ON(rte_eth_stats_get, id, stats);
	if (nic.model.counter_micros > 0)
		usleep(nic.model.counter_micros);
	pthread_mutex_lock(&lock);
	send_until(now());
	*stats = nic.stats;
	pthread_mutex_unlock(&lock);
	return 0;
}

int rte_eth_read_clock(uint16_t id, uint64_t *ticks)
{
	PASS_ON(rte_eth_read_clock, id, ticks);
	*ticks = now();
	return nic.model.has_clock ? 0 : -ENOTSUP;
}

int rte_eth_timesync_enable(uint16_t id)
{
	PASS_ON(rte_eth_timesync_enable, id);
	nic.seen.clock_started = true;
	return 0;
}

int rte_eth_dev_set_mtu(uint16_t id, uint16_t mtu)
{
	PASS_ON(rte_eth_dev_set_mtu, id, mtu);
	nic.seen.mtu = mtu;
	return 0;
}

int rte_eth_allmulticast_enable(uint16_t id)
{
	PASS_ON(rte_eth_allmulticast_enable, id);
	return nic.model.refuses_all_multicast ? -EPERM : 0;
}

int rte_eth_dev_set_mc_addr_list(uint16_t id, struct rte_ether_addr *groups, uint32_t count)
{
	PASS_ON(rte_eth_dev_set_mc_addr_list, id, groups, count);
	nic.seen.groups = count;
	memcpy(nic.seen.last_group, &groups[count - 1], sizeof *groups);
	return 0;
}

void fake_install(const struct model *model)
{
	memset(&nic, 0, sizeof nic);
	nic.model = *model;
}

void fake_set_time(int64_t time)
{
	nic.now = time;
}

void fake_set_link(bool up)
{
	__atomic_store_n(&nic.link_down, !up, __ATOMIC_RELAXED);
}

#ifdef RTE_LIB_TIMER
static void notice_reset(struct rte_timer *timer __rte_unused, void *unused __rte_unused)
{
	nic.on_reset(nic.id, RTE_ETH_EVENT_INTR_RESET, nic.reset_argument, NULL);
}
#endif

void fake_reset(void)
{
	pthread_mutex_lock(&lock);
	nic.broken = true;
	pthread_mutex_unlock(&lock);
#ifdef RTE_LIB_TIMER
	static struct rte_timer watchdog;
	if (strcmp(nic.model.driver, "net_ena") == 0) {
		rte_timer_subsystem_init();
		rte_timer_init(&watchdog);
		rte_timer_reset(&watchdog, 0, SINGLE, rte_lcore_id(), notice_reset, NULL);
		return;
	}
#endif
	nic.on_reset(nic.id, RTE_ETH_EVENT_INTR_RESET, nic.reset_argument, NULL);
}

void fake_add_drops(unsigned missed, unsigned damaged, unsigned no_buffer)
{
	pthread_mutex_lock(&lock);
	nic.stats.imissed += missed;
	nic.stats.ierrors += damaged;
	nic.stats.rx_nombuf += no_buffer;
	pthread_mutex_unlock(&lock);
}

bool fake_arrive(unsigned queue, const uint8_t *frame, unsigned length, unsigned segment, bool unfinished, uint64_t stamp)
{
	struct rte_mbuf *head = NULL;
	for (unsigned done = 0; done < length; done += segment) {
		struct rte_mbuf *m = rte_pktmbuf_alloc(nic.pool);
		if (m == NULL) {
			rte_pktmbuf_free(head);
			return false;
		}
		unsigned size = RTE_MIN(length - done, segment);
		memcpy(rte_pktmbuf_append(m, size), frame + done, size);
		if (head == NULL)
			head = m;
		else
			rte_pktmbuf_chain(head, m);
	}
	if (unfinished)
		head->ol_flags |= RTE_MBUF_F_RX_L4_CKSUM_NONE;
	int offset;
	uint64_t flag;
	if ((nic.conf.rxmode.offloads & RTE_ETH_RX_OFFLOAD_TIMESTAMP) && rte_mbuf_dyn_rx_timestamp_register(&offset, &flag) == 0) {
		*RTE_MBUF_DYNFIELD(head, offset, uint64_t *) = stamp;
		head->ol_flags |= flag;
	}
	pthread_mutex_lock(&lock);
	nic.arrivals[queue][nic.arrived[queue]++ % RING] = head;
	pthread_mutex_unlock(&lock);
	return true;
}

void fake_take_seen(struct seen *out)
{
	pthread_mutex_lock(&lock);
	send_until(now());
	*out = nic.seen;
	nic.seen.frames = nic.seen.lost = nic.seen.idles = nic.seen.longest_queue = 0;
	pthread_mutex_unlock(&lock);
}
