/* Sends packets for a served address to their queue's AF_XDP socket: whole UDP datagrams from an
 * allowed source, and the segments of the TCP connections that the queue's worker has borrowed. All
 * else passes untouched.
 */
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>

#include "address.h"
#include "flows.h"

#define MAX_ENTRIES 128
#define MAX_QUEUES 1024
#define VLAN_TAG 4
#define MAX_FRAME (2048 - XDP_PACKET_HEADROOM - VLAN_TAG)
#define IP_FRAGMENT 0x3fff

enum { NOT_SERVED, SERVER, CLIENT };

struct service {
	struct address address;
	__u16 first_port, last_port, protocol;
	/* A client's ports are its own, so no flow need be looked up. */
	__u16 is_client;
};

/* The first rule that matches decides; a source that matches none is passed. */
struct rule {
	struct address network, mask;
	__u16 allow;
	/* The VLAN tags that the way back to the network takes, and the outermost of them. */
	__u16 tags;
	__u32 outer_tag;
};

struct filter {
	struct service services[MAX_ENTRIES];
	struct rule rules[MAX_ENTRIES];
	__u32 service_count, rule_count;
	__u16 own_mac[4];
};

/* The loader rewrites the filter that is not in use, and then counts `generation` up. */
struct filter filters[2];
volatile __u32 generation;

/* A cache line for each queue, which its worker maps. */
struct queue {
	__u64 seen, redirected;
	/* Set by the worker while it wants no datagram. */
	__u64 declines_udp;
	/* The value of `redirected` at which the socket's rings will be full. */
	__u64 full_at;
	__u64 padding[4];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, MAX_QUEUES);
	__type(key, __u32);
	__type(value, struct queue);
} queues SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, MAX_QUEUES);
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps");

/* Global functions are verified once, not once for each path that leads to them. */
__noinline int find_service(__u32 bank, __u64 high, __u64 low, __u32 protocol, __u32 port)
{
	struct filter *filter = &filters[bank & 1];

	for (__u32 i = 0; i < MAX_ENTRIES && i < filter->service_count; i++) {
		struct service *service = &filter->services[i];

		if (protocol == service->protocol && port >= service->first_port &&
		    port <= service->last_port &&
		    address_equal(service->address, (struct address){ high, low }))
			return service->is_client ? CLIENT : SERVER;
	}
	return NOT_SERVED;
}

/* The index of the rule that allows a source, or -1. */
__noinline int allowing_rule(__u32 bank, __u64 high, __u64 low)
{
	struct filter *filter = &filters[bank & 1];

	for (__u32 i = 0; i < MAX_ENTRIES && i < filter->rule_count; i++) {
		struct rule *rule = &filter->rules[i];

		if ((high & rule->mask.high) == rule->network.high &&
		    (low & rule->mask.low) == rule->network.low &&
		    address_is_v4(rule->network) == address_is_v4((struct address){ high, low }))
			return rule->allow ? i : -1;
	}
	return -1;
}

/* Puts back the tag that the NIC took off, so that the reply gets it. Fails before any change. */
static __always_inline int push_tag(struct xdp_md *ctx, __u32 tag)
{
	if (bpf_xdp_adjust_head(ctx, -VLAN_TAG))
		return -1;
	__u32 *words = (void *)(long)ctx->data;
	if ((void *)(words + 4) > (void *)(long)ctx->data_end)
		return -1;
	words[0] = words[1];
	words[1] = words[2];
	words[2] = words[3];
	words[3] = tag;
	return 0;
}

static __always_inline int redirect(struct queue *queue, __u32 number)
{
	int action = bpf_redirect_map(&sockets, number, XDP_PASS);

	if (action == XDP_REDIRECT)
		__sync_fetch_and_add(&queue->redirected, 1);
	return action;
}

SEC("xdp")
int xdp_cache(struct xdp_md *ctx)
{
	void *end = (void *)(long)ctx->data_end;
	struct ethhdr *eth = (void *)(long)ctx->data;
	__u32 number = ctx->rx_queue_index, bank = generation, tags;
	struct queue *queue = bpf_map_lookup_elem(&queues, &number);
	struct filter *filter = &filters[bank & 1];
	struct address source, destination;
	void *next = eth + 1;
	/* TCP has its ports where UDP does. */
	struct udphdr *ports;
	__u8 protocol;

	if (!queue)
		return XDP_PASS;
	queue->seen++;
	if (next > end || end - (void *)eth > MAX_FRAME)
		return XDP_PASS;
	__u16 *mac = (__u16 *)eth->h_dest, *own = filter->own_mac;
	if (mac[0] != own[0] || mac[1] != own[1] || mac[2] != own[2] || eth->h_source[0] & 1)
		return XDP_PASS;

	__be16 type = eth->h_proto;
	for (tags = 0; tags < 2; tags++) {
		if (type != bpf_htons(ETH_P_8021Q) && type != bpf_htons(ETH_P_8021AD))
			break;
		if (next + VLAN_TAG > end)
			return XDP_PASS;
		type = ((__be16 *)next)[1];
		next += VLAN_TAG;
	}

	/* The IP length also keeps out a jumbo frame, of which only the first buffer shows here. */
	if (type == bpf_htons(ETH_P_IP)) {
		struct iphdr *ip = next;

		ports = (void *)(ip + 1);
		if ((void *)(ports + 1) > end || ip->ihl != 5 || ip->frag_off & bpf_htons(IP_FRAGMENT) ||
		    bpf_ntohs(ip->tot_len) > MAX_FRAME)
			return XDP_PASS;
		protocol = ip->protocol;
		source = address_v4(ip->saddr);
		destination = address_v4(ip->daddr);
	} else if (type == bpf_htons(ETH_P_IPV6)) {
		struct ipv6hdr *ip = next;

		ports = (void *)(ip + 1);
		if ((void *)(ports + 1) > end || bpf_ntohs(ip->payload_len) > MAX_FRAME)
			return XDP_PASS;
		protocol = ip->nexthdr;
		__builtin_memcpy(&source, &ip->saddr, sizeof(source));
		__builtin_memcpy(&destination, &ip->daddr, sizeof(destination));
		if (address_is_v4(source) || address_is_v4(destination))
			return XDP_PASS;
	} else {
		return XDP_PASS;
	}

	int service = find_service(bank, destination.high, destination.low, protocol,
				   bpf_ntohs(ports->dest));
	if (service == NOT_SERVED || (protocol == IPPROTO_UDP && queue->declines_udp) ||
	    !bpf_map_lookup_elem(&sockets, &number))
		return XDP_PASS;
	if (service == SERVER && protocol == IPPROTO_TCP) {
		/* A segment that finds no room reaches the worker through capture.bpf.c. */
		if (!is_borrowed(source, destination, bpf_ntohs(ports->source), bpf_ntohs(ports->dest),
				 number) ||
		    queue->redirected >= queue->full_at)
			return XDP_PASS;
		return redirect(queue, number);
	}
	__u64 index = (long)allowing_rule(bank, source.high, source.low);
	barrier_var(index);
	if (index >= MAX_ENTRIES)
		return XDP_PASS;
	int stripped = filter->rules[index].tags - tags;
	__u32 tag = filter->rules[index].outer_tag;
	barrier();
	/* If the generation has moved, the filter may have been rewritten while it was read. */
	if (generation != bank || stripped > 1 || (stripped == 1 && push_tag(ctx, tag)))
		return XDP_PASS;
	return redirect(queue, number);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
