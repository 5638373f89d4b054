//go:build dpdk

// Brings a device up and down. What to ask of it is decided in Go.

#include <rte_malloc.h>
#include <rte_mbuf_dyn.h>
#include <rte_string_fns.h>

#include "engine.h"

int bc_device_abilities(uint16_t id, struct bc_abilities *out)
{
	struct rte_eth_dev_info info;
	int error = rte_eth_dev_info_get(id, &info);
	if (error != 0)
		return error;
	*out = (struct bc_abilities){
		.max_mtu = RTE_MIN((uint32_t)info.max_mtu, info.max_rx_pktlen - RTE_ETHER_HDR_LEN - RTE_ETHER_CRC_LEN),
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
static struct rte_mempool *create_pool(uint16_t id, const char *use, unsigned buffers, unsigned cache, unsigned room)
{
	char name[RTE_MEMPOOL_NAMESIZE];
	snprintf(name, sizeof name, "bc_%s%u", use, id);
	// Two steps may each hoard one and a half caches.
	return rte_pktmbuf_pool_create(name, buffers + 3 * cache, cache, 0, RTE_PKTMBUF_HEADROOM + room, rte_eth_dev_socket_id(id));
}

static int configure(struct bc_engine *e)
{
	struct bc_setup *setup = &e->setup;
	struct rte_eth_dev_info info;
	int error = rte_eth_dev_info_get(e->id, &info);
	if (error != 0)
		return error;
	struct rte_eth_conf conf = {.rxmode.mtu = setup->mtu};
	if (setup->rx_stamps) {
		// A cable has stamps without the offload.
		conf.rxmode.offloads |= info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_TIMESTAMP;
		if (rte_mbuf_dyn_rx_timestamp_register(&e->stamp_offset, &e->rx_stamp_flag) != 0)
			return -rte_errno;
	}
	if (setup->send_on_stamp) {
		conf.txmode.offloads |= info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_SEND_ON_TIMESTAMP;
		if (rte_mbuf_dyn_tx_timestamp_register(&e->stamp_offset, &e->tx_stamp_flag) != 0)
			return -rte_errno;
	}
	if (setup->rx_checksum)
		conf.rxmode.offloads |= RTE_ETH_RX_OFFLOAD_UDP_CKSUM;
	if (setup->tx_checksum)
		conf.txmode.offloads |= RTE_ETH_TX_OFFLOAD_UDP_CKSUM;
	error = rte_eth_dev_configure(e->id, 1, 1, &conf);
	if (error != 0)
		return error;
	error = rte_eth_dev_adjust_nb_rx_tx_desc(e->id, &setup->rx_descriptors, &setup->tx_descriptors);
	return error == 0 && setup->tx_descriptors > MAX_DESCRIPTORS ? -E2BIG : error;
}

// Sets *out even when it fails, so that the caller can free what was made.
int bc_device_setup(uint16_t id, const struct bc_setup *setup, struct bc_engine **out)
{
	int socket = rte_eth_dev_socket_id(id);
	struct bc_engine *e = *out = rte_zmalloc_socket("bc_engine", sizeof *e, 128, socket);
	if (e == NULL)
		return -ENOMEM;
	e->id = id;
	e->setup = *setup;
	e->was_promiscuous = rte_eth_promiscuous_get(id) == 1;
	int error = configure(e);
	if (error != 0)
		return error;

	e->rx_pool = create_pool(id, "rx", setup->rx_buffers, setup->rx_cache, setup->rx_room);
	e->tx_pool = create_pool(id, "tx", setup->tx_buffers, 256, setup->tx_room);
	if (e->rx_pool == NULL || e->tx_pool == NULL)
		return -ENOMEM;
	error = rte_eth_rx_queue_setup(id, 0, e->setup.rx_descriptors, socket, NULL, e->rx_pool);
	return error != 0 ? error : rte_eth_tx_queue_setup(id, 0, e->setup.tx_descriptors, socket, NULL);
}

int bc_device_start(struct bc_engine *e)
{
	int error = rte_eth_dev_start(e->id);
	if (error != 0)
		return error;
	rte_eth_allmulticast_enable(e->id); // for neighbour discovery; virtual devices filter nothing
	if (e->setup.promiscuous)
		error = rte_eth_promiscuous_enable(e->id);
	return error == -ENOTSUP ? 0 : error;
}

void bc_device_status(struct bc_engine *e, struct bc_status *out)
{
	struct rte_eth_link link = {0};
	struct rte_eth_fc_conf flow = {0};
	uint64_t ticks;
	bool linked = rte_eth_link_get_nowait(e->id, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
	rte_eth_dev_flow_ctrl_get(e->id, &flow);
	*out = (struct bc_status){
		.up = linked,
		.megabits = link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed,
		.sends_pause = flow.mode == RTE_ETH_FC_TX_PAUSE || flow.mode == RTE_ETH_FC_FULL,
		.obeys_pause = flow.mode == RTE_ETH_FC_RX_PAUSE || flow.mode == RTE_ETH_FC_FULL,
		.has_clock = rte_eth_read_clock(e->id, &ticks) == 0,
		.has_progress = rte_eth_tx_descriptor_status(e->id, 0, 0) >= 0,
	};
}

void bc_device_drops(struct bc_engine *e, uint64_t *sent, uint64_t *received)
{
	struct rte_eth_stats stats = {0};
	rte_eth_stats_get(e->id, &stats);
	*sent = stats.oerrors;
	*received = stats.imissed + stats.ierrors;
}

uint64_t bc_device_clock(struct bc_engine *e)
{
	uint64_t ticks = 0;
	rte_eth_read_clock(e->id, &ticks);
	return ticks;
}

static void stop(void *engine)
{
	rte_eth_dev_stop(((struct bc_engine *)engine)->id);
}

static void stop_and_close(void *engine)
{
	struct bc_engine *e = engine;
	if (e->setup.promiscuous && !e->was_promiscuous)
		rte_eth_promiscuous_disable(e->id);
	stop(e);
	rte_eth_dev_close(e->id);
}

void bc_device_stop(struct bc_engine *e, bool close)
{
	void (*action)(void *) = close ? stop_and_close : stop;
	if (e->setup.memif)
		bc_guard_call(action, e);
	else
		action(e);
}

void bc_device_free(struct bc_engine *e)
{
	rte_mempool_free(e->rx_pool);
	rte_mempool_free(e->tx_pool);
	rte_mempool_free(e->filler_pool);
	rte_free(e->lanes);
	rte_free(e);
}
