/* Hands new connections and datagrams for the served endpoints to the relay's sockets, so that no
 * write reaches memcached unseen. The appliance's own connections are left alone.
 */
#include <linux/in.h>

#include "lookup.h"

#define MAX_ENDPOINTS 64

/* An endpoint's socket has its index in `sockets`. */
struct endpoint {
	struct address address;
	__u32 port, protocol, family, any_address;
};

struct endpoint endpoints[MAX_ENDPOINTS];
__u32 endpoint_count;
/* Own connections go from this address to itself, and from a port that is flagged here. The index
 * is in network order, because older verifiers lose track of a number whose bytes are swapped.
 */
struct address backend;
__u8 own_ports[65536];
/* Set while memcached is down. Passing would refuse too, but only until it is back, and a client
 * could then reach it unseen.
 */
__u32 refusing;

struct {
	__uint(type, BPF_MAP_TYPE_SOCKMAP);
	__uint(max_entries, MAX_ENDPOINTS);
	__type(key, __u32);
	__type(value, __u64);
} sockets SEC(".maps");

SEC("sk_lookup")
int xdp_cache_steer(struct bpf_sk_lookup *ctx)
{
	struct address local = ADDRESS(ctx, local);

	if (ctx->protocol == IPPROTO_TCP && address_equal(local, backend) &&
	    address_equal(ADDRESS(ctx, remote), backend) && own_ports[(__u16)ctx->remote_port])
		return SK_PASS;

	for (__u32 i = 0; i < MAX_ENDPOINTS && i < endpoint_count; i++) {
		struct endpoint *endpoint = &endpoints[i];
		__u32 index = i;

		if (endpoint->port != ctx->local_port || endpoint->protocol != ctx->protocol ||
		    endpoint->family != ctx->family ||
		    !(endpoint->any_address || address_equal(endpoint->address, local)))
			continue;
		if (refusing)
			return SK_DROP;
		struct bpf_sock *socket = bpf_map_lookup_elem(&sockets, &index);
		if (socket) {
			bpf_sk_assign(ctx, socket, 0);
			bpf_sk_release(socket);
		}
		break;
	}
	return SK_PASS;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
