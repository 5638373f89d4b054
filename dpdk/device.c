//go:build dpdk

// Brings a device up and down. What to ask of it is decided in Go.

#include <stdlib.h>
#include <string.h>

#include <rte_malloc.h>
#include <rte_mbuf_dyn.h>
#include <rte_string_fns.h>

#include "engine.h"

#define UDP_FLOWS (RTE_ETH_RSS_NONFRAG_IPV4_UDP | RTE_ETH_RSS_NONFRAG_IPV6_UDP)

int bc_device_abilities(uint16_t id, struct bc_abilities *out)
{
	struct rte_eth_dev_info info;
	int error = rte_eth_dev_info_get(id, &info);
	if (error != 0)
		return error;
	*out = (struct bc_abilities){
		.max_mtu = RTE_MIN((uint32_t)info.max_mtu, info.max_rx_pktlen - RTE_ETHER_HDR_LEN - RTE_ETHER_CRC_LEN),
		.max_queues = RTE_MIN(info.max_rx_queues, info.max_tx_queues),
		.spreads_udp = (info.flow_type_rss_offloads & UDP_FLOWS) == UDP_FLOWS,
		.rx_stamps = info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_TIMESTAMP,
		.rx_checksum = info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_UDP_CKSUM,
		.tx_checksum = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_UDP_CKSUM,
		.send_on_stamp = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_SEND_ON_TIMESTAMP,
	};
	rte_strlcpy(out->driver, info.driver_name, sizeof out->driver);
	rte_eth_dev_get_name_by_port(id, out->name);
	return rte_eth_macaddr_get(id, (struct rte_ether_addr *)out->mac);
}

// Pools are on the device's NUMA node.
static struct rte_mempool *create_pool(uint16_t id, const char *use, unsigned queues, unsigned buffers, unsigned cache, unsigned room)
{
	char name[RTE_MEMPOOL_NAMESIZE];
	snprintf(name, sizeof name, "bc_%s%u", use, id);
	// A cache holds up to 1.5 times its nominal size. One step of each queue
	// fills one, and so may the far end of a net_ring.
	return rte_pktmbuf_pool_create(name, buffers + (queues + 1) * cache * 3 / 2, cache, sizeof(struct buffer_note),
		RTE_PKTMBUF_HEADROOM + room, rte_eth_dev_socket_id(id));
}

// A virtual function loses its queues when its physical function is reset.
static int ask_for_reset(uint16_t id __rte_unused, enum rte_eth_event_type event __rte_unused, void *engine, void *unused __rte_unused)
{
	STORE(((struct bc_engine *)engine)->panel.needs_reset, 1);
	return 0;
}

// Sets *out even when it fails, so that the caller can free what was made.
int bc_device_create(uint16_t id, const struct bc_setup *setup, struct bc_engine **out)
{
	struct bc_engine *e = *out = rte_zmalloc_socket("bc_engine", sizeof *e, 128, rte_eth_dev_socket_id(id));
	if (e == NULL)
		return -ENOMEM;
	e->id = id;
	e->setup = *setup;
	e->rx_pool = create_pool(id, "rx", setup->queues, setup->rx_buffers, setup->rx_cache, setup->rx_room);
	e->tx_pool = create_pool(id, "tx", setup->queues, setup->tx_buffers, setup->tx_cache, setup->tx_room);
	if (e->rx_pool == NULL || e->tx_pool == NULL)
		return -ENOMEM;
	return rte_eth_dev_callback_register(id, RTE_ETH_EVENT_INTR_RESET, ask_for_reset, e);
}

static int choose_offloads(struct bc_engine *e, struct rte_eth_conf *conf)
{
	struct rte_eth_dev_info info;
	int error = rte_eth_dev_info_get(e->id, &info);
	if (error != 0)
		return error;
	// A cable uses the stamps' field of the mbuf, though its driver has neither offload.
	if (e->setup.rx_stamps) {
		conf->rxmode.offloads |= info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_TIMESTAMP;
		if (rte_mbuf_dyn_rx_timestamp_register(&e->stamp_offset, &e->rx_stamp_flag) != 0)
			return -rte_errno;
	} else {
		e->rx_stamp_flag = 0;
	}
	if (e->setup.send_on_stamp) {
		conf->txmode.offloads |= info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_SEND_ON_TIMESTAMP;
		if (rte_mbuf_dyn_tx_timestamp_register(&e->stamp_offset, &e->tx_stamp_flag) != 0)
			return -rte_errno;
	}
	if (e->setup.queues > 1 && !e->setup.memif) {
		conf->rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
		conf->rx_adv_conf.rss_conf.rss_hf = info.flow_type_rss_offloads & (RTE_ETH_RSS_IP | UDP_FLOWS);
	}
	if (e->setup.rx_checksum)
		conf->rxmode.offloads |= RTE_ETH_RX_OFFLOAD_UDP_CKSUM;
	if (e->setup.tx_checksum)
		conf->txmode.offloads |= RTE_ETH_TX_OFFLOAD_UDP_CKSUM;
	return 0;
}

// Configures a stopped device and its queues. The numbers of descriptors in
// *setup become those that the driver allows.
int bc_device_configure(struct bc_engine *e, struct bc_setup *setup)
{
	const int socket = rte_eth_dev_socket_id(e->id);
	struct rte_eth_conf conf = {.rxmode.mtu = setup->mtu};
	e->setup = *setup;
	int error = choose_offloads(e, &conf);
	if (error == 0)
		error = rte_eth_dev_configure(e->id, setup->queues, setup->queues, &conf);
	if (error == 0)
		error = rte_eth_dev_adjust_nb_rx_tx_desc(e->id, &setup->rx_descriptors, &setup->tx_descriptors);
	if (error == 0 && setup->tx_descriptors > MAX_DESCRIPTORS)
		error = -E2BIG;
	e->setup = *setup;
	STORE(e->live_queues, setup->memif ? 1 : setup->queues);
	for (uint16_t i = 0; i < setup->queues && error == 0; i++)
		error = rte_eth_rx_queue_setup(e->id, i, setup->rx_descriptors, socket, NULL, e->rx_pool);
	for (uint16_t i = 0; i < setup->queues && error == 0; i++)
		error = rte_eth_tx_queue_setup(e->id, i, setup->tx_descriptors, socket, NULL);
	return error;
}

int bc_device_set_mtu(struct bc_engine *e, uint16_t mtu)
{
	return rte_eth_dev_set_mtu(e->id, mtu);
}

int bc_device_start(struct bc_engine *e)
{
	return rte_eth_dev_start(e->id);
}

int bc_device_start_clock(struct bc_engine *e)
{
	return rte_eth_timesync_enable(e->id);
}

int bc_device_promiscuous(struct bc_engine *e)
{
	e->made_promiscuous |= rte_eth_promiscuous_get(e->id) == 0;
	return rte_eth_promiscuous_enable(e->id);
}

// Lets multicast in. A virtual function is usually denied all of it, but may
// name its groups: `count` MAC addresses, end to end.
int bc_device_join(struct bc_engine *e, uint8_t *groups, unsigned count)
{
	int listed = count > 0 ? rte_eth_dev_set_mc_addr_list(e->id, (struct rte_ether_addr *)groups, count) : 0;
	int all = rte_eth_allmulticast_enable(e->id);
	return listed == 0 ? 0 : all;
}

unsigned bc_device_free_buffers(struct bc_engine *e)
{
	return rte_mempool_avail_count(e->rx_pool);
}

bool bc_device_link(struct bc_engine *e, uint32_t *megabits)
{
	struct rte_eth_link link = {0};
	bool up = rte_eth_link_get_nowait(e->id, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
	*megabits = link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed;
	return up;
}

static bool clock_runs(struct bc_engine *e)
{
	uint64_t before, after;
	if (rte_eth_read_clock(e->id, &before) != 0)
		return false;
	rte_delay_us_sleep(1000);
	return rte_eth_read_clock(e->id, &after) == 0 && after != before;
}

void bc_device_status(struct bc_engine *e, struct bc_status *out)
{
	struct rte_eth_fc_conf flow = {0};
	if (rte_eth_dev_flow_ctrl_get(e->id, &flow) != 0)
		flow.mode = RTE_ETH_FC_NONE;
	*out = (struct bc_status){
		.sends_pause = flow.mode == RTE_ETH_FC_TX_PAUSE || flow.mode == RTE_ETH_FC_FULL,
		.obeys_pause = flow.mode == RTE_ETH_FC_RX_PAUSE || flow.mode == RTE_ETH_FC_FULL,
		.has_clock = clock_runs(e),
		.has_descriptor_status = rte_eth_tx_descriptor_status(e->id, 0, 0) >= 0,
	};
}

int bc_device_counters(struct bc_engine *e, struct bc_counters *out)
{
	struct rte_eth_stats stats = {0};
	int error = rte_eth_stats_get(e->id, &stats);
	*out = (struct bc_counters){
		.sent_frames = stats.opackets, .sent_bytes = stats.obytes, .send_errors = stats.oerrors,
		.missed = stats.imissed, .damaged = stats.ierrors, .no_buffer = stats.rx_nombuf,
	};
	return error;
}

uint64_t bc_device_clock(struct bc_engine *e)
{
	uint64_t ticks = 0;
	rte_eth_read_clock(e->id, &ticks);
	return ticks;
}

// Leaves the device stopped and in need of configuring. The reset may give a
// virtual function another MAC address, so it asks for the old one back.
int bc_device_reset(struct bc_engine *e, const uint8_t *mac)
{
	struct rte_ether_addr old, now;
	memcpy(&old, mac, sizeof old);
	int error = rte_eth_dev_reset(e->id);
	if (error == -ENOTSUP)
		error = rte_eth_dev_stop(e->id);
	if (error == 0 && rte_eth_macaddr_get(e->id, &now) == 0 && !rte_is_same_ether_addr(&old, &now))
		error = rte_eth_dev_default_mac_addr_set(e->id, &old);
	return error;
}

static void stop(void *engine)
{
	rte_eth_dev_stop(((struct bc_engine *)engine)->id);
}

static void close_stopped(void *engine)
{
	rte_eth_dev_close(((struct bc_engine *)engine)->id);
}

static void call_driver(struct bc_engine *e, void (*action)(void *))
{
	if (e->setup.memif)
		bc_guard_call(action, e);
	else
		action(e);
}

void bc_device_stop(struct bc_engine *e)
{
	call_driver(e, stop);
}

void bc_device_close(struct bc_engine *e)
{
	while (rte_eth_dev_callback_unregister(e->id, RTE_ETH_EVENT_INTR_RESET, ask_for_reset, e) == -EAGAIN)
		rte_delay_us_sleep(100);
	if (e->made_promiscuous)
		rte_eth_promiscuous_disable(e->id);
	call_driver(e, close_stopped);
}

void bc_device_free(struct bc_engine *e)
{
	rte_mempool_free(e->rx_pool);
	rte_mempool_free(e->tx_pool);
	rte_mempool_free(e->filler_pool);
	rte_free(e->lanes);
	bc_free_queues(e);
	free(e->dealer.cards);
	free(e->dealer.noise);
	rte_free(e);
}
